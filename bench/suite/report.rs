//! Medians, targets, and the Markdown table that shows them.

use std::fmt;

/// One candidate's figure from each round.
#[derive(Clone)]
pub struct Figures {
    pub name: &'static str,
    sorted: Vec<f64>,
}

impl Figures {
    pub fn new(name: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.into_iter().collect();
        assert!(!sorted.is_empty() && sorted.iter().all(|value| value.is_finite()), "{name} gave {sorted:?}");
        sorted.sort_by(f64::total_cmp);
        Self { name, sorted }
    }

    pub fn median(&self) -> f64 {
        let len = self.sorted.len();
        self.sorted[(len - 1) / 2].midpoint(self.sorted[len / 2])
    }

    fn extremes(&self) -> (f64, f64) {
        (self.sorted[0], self.sorted[self.sorted.len() - 1])
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&number(self.median()))?;
        match self.extremes() {
            (least, most) if number(least) == number(most) => Ok(()),
            (least, most) => write!(f, " ({}–{})", number(least), number(most)),
        }
    }
}

/// What a row's targets apply to. The first candidate is Reelgate, and the second is what it is compared with.
#[derive(Clone, Copy)]
pub enum Statistic {
    Median,
    /// The highest of all rounds, for what must hold every time.
    Worst,
    Ratio,
    Difference,
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Target {
    fn verdict(self, result: f64, suffix: &str) -> String {
        let (sign, bound, met) = match self {
            Self::AtLeast(bound) => ("≥", bound, result >= bound),
            Self::AtMost(bound) => ("≤", bound, result <= bound),
            Self::Under(bound) => ("<", bound, result < bound),
        };
        format!("{sign} {bound}{suffix}: {}", if met { "met" } else { "**missed**" })
    }
}

/// A table whose rows are printed as they come, so that a later failure loses none.
pub struct Table(());

impl Table {
    pub fn begin() -> Self {
        println!("| Work | Unit | Reelgate | Compared with | Result | Target |\n|---|---|---|---|---|---|");
        Self(())
    }

    pub fn row(&self, work: &str, unit: &str, figures: &[Figures], statistic: Statistic, targets: &[Target]) {
        let (ours, others) = figures.split_first().expect("a row has figures");
        let (result, sign, suffix) = match statistic {
            Statistic::Median => (ours.median(), "", ""),
            Statistic::Worst => (ours.extremes().1, "", ""),
            Statistic::Ratio => (ours.median() / others[0].median(), "", "×"),
            Statistic::Difference => {
                let difference = ours.median() - others[0].median();
                (difference, if difference < 0.0 { "" } else { "+" }, "")
            }
        };
        let beside: Vec<_> = others.iter().map(|other| format!("{} {other}", other.name)).collect();
        let verdicts: Vec<_> = targets.iter().map(|target| target.verdict(result, suffix)).collect();
        let (beside, result, verdicts) = (beside.join("; "), number(result), verdicts.join("; "));
        println!("| {work} | {unit} | {ours} | {beside} | {sign}{result}{suffix} | {verdicts} |");
    }
}

/// At least three significant digits, and commas between thousands.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        2.0.. => 2,
        _ => 3,
    };
    let mut text = format!("{:.decimals$}", value.abs());
    for comma in (1..text.find('.').unwrap_or(text.len())).rev().skip(2).step_by(3) {
        text.insert(comma, ',');
    }
    if value < 0.0 { format!("−{text}") } else { text }
}

pub fn millis(duration: std::time::Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}
