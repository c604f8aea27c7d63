//! Whether a window is open at a local time.

use icu_calendar::cal::ChineseTraditional;
use jiff::civil::{Date, DateTime};
use shared::settings::{Day, TimeOfDay, Window};

pub fn is_open(window: &Window, now: DateTime) -> bool {
    let time = TimeOfDay(now.hour() as u16 * 60 + now.minute() as u16);
    let opens_on = |date| window.days.is_empty() || window.days.iter().any(|day| falls_on(*day, date));
    if window.from < window.to {
        (window.from..window.to).contains(&time) && opens_on(now.date())
    } else {
        time >= window.from && opens_on(now.date())
            || time < window.to && now.date().yesterday().is_ok_and(opens_on)
    }
}

fn falls_on(day: Day, date: Date) -> bool {
    match day {
        Day::Yearly { month, day } => (date.month(), date.day()) == (month, day),
        Day::Once(once) => date == once,
        Day::LunarNewYearEve => date.tomorrow().is_ok_and(is_lunar_new_year),
    }
}

fn is_lunar_new_year(date: Date) -> bool {
    icu_calendar::Date::try_new_iso(date.year().into(), date.month() as u8, date.day() as u8)
        .is_ok_and(|date| date.to_calendar(ChineseTraditional::new()).day_of_year().0 == 1)
}

#[cfg(test)]
mod tests {
    use jiff::ToSpan;
    use shared::settings::{Environment, Occasion, Role, Settings};

    use super::*;

    fn is_open_at(entry: &str, time: &str) -> bool {
        let yaml = format!("Encipher: 0123456789abcdef\nSpecialMedias: [{{ {entry} }}]");
        let settings = Settings::parse(yaml.as_bytes(), &Environment::default(), Role::Tool).unwrap();
        let Some(Occasion::Window(window)) = settings.special_medias[0].occasion() else {
            panic!("no window")
        };
        is_open(&window, time.parse().unwrap())
    }

    #[test]
    fn the_lunar_new_year_falls_on_the_published_dates() {
        let published = "2024-02-10 2025-01-29 2026-02-17 2027-02-06 2028-01-26 2029-02-13 2030-02-03 2031-01-23 \
                         2032-02-11 2033-01-31 2034-02-19 2035-02-08 2036-01-28 2037-02-15 2038-02-04 2039-01-24 \
                         2040-02-12";
        let days = jiff::civil::date(2024, 1, 1).series(1.day()).take_while(|date| date.year() <= 2040);
        let found: Vec<String> =
            days.filter(|date| is_lunar_new_year(*date)).map(|date| date.to_string()).collect();
        assert_eq!(found.join(" "), published);
    }

    #[test]
    fn windows_open_at_from_and_close_at_to() {
        for (entry, opens, closes) in [
            ("key: September18", "2026-09-18 09:00", "2026-09-18 10:00"),
            ("key: October1", "2026-10-01 09:00", "2026-10-01 10:00"),
            ("key: December13", "2026-12-13 09:00", "2026-12-13 10:00"),
            ("key: ChineseNewYearEve", "2027-02-05 19:00", "2027-02-06 01:00"),
            ("key: October1, to: '12:30'", "2026-10-01 09:00", "2026-10-01 12:30"),
            ("key: A, days: [12-31], from: '23:00', to: '02:00'", "2026-12-31 23:00", "2027-01-01 02:00"),
            ("key: A, days: [2028-02-29]", "2028-02-29 00:00", "2028-03-01 00:00"),
            ("key: A, from: '03:00', to: '03:15'", "2026-05-05 03:00", "2026-05-05 03:15"),
        ] {
            let before = |time: &str| (time.parse::<DateTime>().unwrap() - 1.second()).to_string();
            let states = [&before(opens), opens, &before(closes), closes].map(|time| is_open_at(entry, time));
            assert_eq!(states, [false, true, true, false], "{entry}");
        }
        assert!(!is_open_at("key: ChineseNewYearEve", "2027-02-05 00:30"));
        assert!(!is_open_at("key: ChineseNewYearEve", "2027-02-06 19:30"));
    }
}
