//! How much is measured, and the order of the trials.

use super::report::Figures;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub enum Plan {
    Full,
    Quick,
}

impl Plan {
    pub fn pick<T>(self, full: T, quick: T) -> T {
        match self {
            Self::Full => full,
            Self::Quick => quick,
        }
    }

    /// Rounds of steady load. A virtual machine's speed changes from one second to the next.
    pub fn steady_rounds(self) -> usize {
        self.pick(11, 1)
    }

    /// Rounds of a trial that takes a few seconds.
    pub fn rounds(self) -> usize {
        self.pick(5, 1)
    }

    /// Rounds of a trial that takes longer.
    pub fn long_rounds(self) -> usize {
        self.pick(3, 1)
    }

    /// The length of one round of steady load.
    pub fn seconds(self) -> u64 {
        self.pick(2, 1)
    }
}

/// What each round gave, for each named candidate.
pub struct Trials<T>(Vec<(&'static str, Vec<T>)>);

/// Gives each candidate one trial a round. The order rotates, so that drift favours nobody.
pub fn run_rounds<C, T>(
    rounds: usize,
    candidates: &[(&'static str, C)],
    mut trial: impl FnMut(&C) -> T,
) -> Trials<T> {
    let mut results: Vec<_> = candidates.iter().map(|(name, _)| (*name, Vec::new())).collect();
    for round in 0..rounds {
        for index in (0..candidates.len()).map(|turn| (round + turn) % candidates.len()) {
            results[index].1.push(trial(&candidates[index].1));
        }
    }
    Trials(results)
}

impl<T> Trials<T> {
    /// One figure of every trial, for all candidates.
    pub fn all(&self, figure: impl Fn(&T) -> f64) -> Vec<Figures> {
        self.0.iter().map(|(name, trials)| Figures::new(name, trials.iter().map(&figure))).collect()
    }

    /// The same for the named candidates, in the given order.
    pub fn of(&self, names: &[&str], figure: impl Fn(&T) -> f64) -> Vec<Figures> {
        let all = self.all(figure);
        let find = |name| all.iter().find(|figures| figures.name == name).expect("no such candidate");
        names.iter().map(|&name| find(name).clone()).collect()
    }

    pub fn median_of(&self, name: &str, figure: impl Fn(&T) -> f64) -> f64 {
        self.of(&[name], figure)[0].median()
    }
}
