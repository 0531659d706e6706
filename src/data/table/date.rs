//! Dates and times as days since the start of 1970.
//!
//! A library's parser wants a format, or guesses one for each cell. Here a cell gives every reading
//! that it allows, so that the whole column can settle which one is meant.

use chrono::{DateTime, Datelike, NaiveDate, Timelike};
use serde::{Deserialize, Serialize};

pub(crate) const SECONDS_PER_DAY: f64 = 86_400.0;

/// What comes first in a date such as `03/04/05`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Order {
    Day,
    Month,
    Year,
}

impl Order {
    pub const ALL: [Self; 3] = [Self::Day, Self::Month, Self::Year];
}

/// The days for each of [`Order::ALL`], if there are any.
pub(crate) fn parse(text: &str) -> Option<[Option<f64>; 3]> {
    if text.len() > 48 || !text.is_ascii() {
        return None;
    }
    let (date, time) = match text.find(':') {
        None => (text, 0.0),
        Some(colon) => {
            let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
            let time = time_of_day(&text[date.len()..])?;
            if date.is_empty() {
                return Some([Some(time); 3]);
            }
            (date.strip_suffix(['T', 't', ' '])?, time)
        }
    };
    let days = calendar_days(date)?.map(|days| Some(days? + time));
    days.iter().any(Option::is_some).then_some(days)
}

/// The ISO spelling, to the millisecond.
pub(crate) fn spell(days: f64) -> String {
    let milliseconds = (days * SECONDS_PER_DAY * 1e3).round() as i64;
    let Some(at) = DateTime::from_timestamp_millis(milliseconds) else { return days.to_string() };
    let date = format!("{:04}-{:02}-{:02}", at.year(), at.month(), at.day());
    let time = || format!("{date} {:02}:{:02}:{:02}", at.hour(), at.minute(), at.second());
    match (at.num_seconds_from_midnight(), at.timestamp_subsec_millis()) {
        (0, 0) => date,
        (_, 0) => time(),
        (_, fraction) => format!("{}.{fraction:03}", time()),
    }
}

fn number(text: &str, digits: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let fits = digits.contains(&text.len()) && text.bytes().all(|c| c.is_ascii_digit());
    fits.then(|| text.parse().ok())?
}

/// The position of an English name that is given in full or by three letters or more.
fn position_of(word: &str, names: &str) -> Option<u32> {
    let starts = |name: &str| name.get(..word.len()).is_some_and(|n| n.eq_ignore_ascii_case(word));
    let is_name = word.len() >= 3 && word.starts_with(|c: char| c.is_ascii_alphabetic());
    is_name.then(|| names.split(' ').position(starts))?.map(|at| at as u32)
}

fn month_named(word: &str) -> Option<u32> {
    let months = "january february march april may june july august september october november \
                  december";
    position_of(word, months).map(|at| at + 1)
}

/// Days for a date that exists.
pub(crate) fn days_of(year: i32, month: u32, day: u32) -> Option<f64> {
    let date = NaiveDate::from_ymd_opt(year, month, day)?;
    Some(date.signed_duration_since(DateTime::UNIX_EPOCH.date_naive()).num_days() as f64)
}

/// As in POSIX, two digits stand for 1969 to 2068.
pub(crate) fn full_year(short: u32) -> u32 {
    short + if short < 69 { 2000 } else { 1900 }
}

/// Whether a cell that is a date has a year of two digits.
pub(super) fn has_short_year(text: &str) -> bool {
    let date = text
        .split_once(':')
        .map_or(text, |(start, _)| start.trim_end_matches(|c: char| c.is_ascii_digit()));
    !date.is_empty() && date.split(|c: char| !c.is_ascii_digit()).all(|digits| digits.len() < 4)
}

fn days(year: &str, month: Option<u32>, day: &str) -> Option<f64> {
    let short = || number(year, 2..=2).map(full_year);
    let ordinal = ["st", "nd", "rd", "th"].iter().find_map(|end| day.strip_suffix(end));
    days_of(
        number(year, 4..=4).or_else(short)? as i32,
        month?,
        number(ordinal.unwrap_or(day), 1..=2)?,
    )
}

fn calendar_days(text: &str) -> Option<[Option<f64>; 3]> {
    let weekdays = "monday tuesday wednesday thursday friday saturday sunday";
    let mut parts = text
        .split(['-', '/', '.', ' ', ','])
        .filter(|part| !part.is_empty() && position_of(part, weekdays).is_none());
    let (a, b, c) = (parts.next()?, parts.next()?, parts.next());
    parts.next().is_none().then_some(())?;
    let month = |part| number(part, 1..=2);
    let joined_by = |separator: char| text.matches(separator).count() == 2;
    let only = match c {
        None if a.len() == 4 && b.len() == 2 && text.contains('-') => days(a, month(b), "1"),
        None if b.len() == 4 => days(b, month_named(a), "1"),
        None => None,
        Some(c) if month_named(a).is_some() => days(c, month_named(a), b),
        Some(c) if month_named(b).is_some() && number(a, 4..=4).is_some() => {
            days(a, month_named(b), c)
        }
        Some(c) if month_named(b).is_some() => days(c, month_named(b), a),
        Some(_) if !['-', '/', '.'].into_iter().any(joined_by) => None,
        Some(c) if a.len() == 4 => days(a, month(b), c),
        // A version, such as 1.2.10.
        Some(c) if joined_by('.') && c.len() == 2 && a.len() + b.len() < 4 => None,
        Some(c) => {
            let year_first = c.len() == 2 && b.len() == 2 && !joined_by('.');
            let by_year = days(a, month(b), c).filter(|_| year_first);
            return Some([days(c, month(b), a), days(c, month(a), b), by_year]);
        }
    };
    Some([only; 3])
}

/// A time such as `9:30 PM` or `21:30:00.5+01:00`, in days and in UTC.
fn time_of_day(text: &str) -> Option<f64> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.');
    let (clock, rest) = text.split_at(end.unwrap_or(text.len()));
    let mut parts = clock.splitn(3, ':');
    let hour = number(parts.next()?, 1..=2).filter(|&hour| hour <= 24)?;
    let minute = number(parts.next()?, 2..=2).filter(|&minute| minute < 60)?;
    let second = parts.next().map_or(Some(0.0), |second| second.parse().ok())?;
    (0.0..61.0).contains(&second).then_some(())?;

    let rest = rest.trim_start().to_ascii_lowercase();
    let (hour, zone) = match rest.split_at_checked(2) {
        Some((half @ ("am" | "pm"), zone)) if hour <= 12 => {
            (hour % 12 + if half == "pm" { 12 } else { 0 }, zone.trim_start())
        }
        _ => (hour, &rest[..]),
    };
    let zone = ["utc", "gmt", "z"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    let ahead = match zone.split_at_checked(1) {
        None => 0.0,
        Some((sign @ ("+" | "-"), offset)) => {
            let (hours, minutes) = offset.split_at(offset.len().min(2));
            let minutes = minutes.strip_prefix(':').unwrap_or(minutes);
            let minutes = if minutes.is_empty() { 0 } else { number(minutes, 2..=2)? };
            f64::from(60 * number(hours, 2..=2)? + minutes) * if sign == "+" { 1.0 } else { -1.0 }
        }
        Some(_) => return None,
    };
    Some((60.0 * (f64::from(60 * hour + minute) - ahead) + second) / SECONDS_PER_DAY)
}
