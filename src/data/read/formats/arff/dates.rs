//! Dates in a declared format, which ARFF writes as Java's `SimpleDateFormat` does.

use chrono::format::{Parsed, StrftimeItems, parse};

use crate::data::table::date::{self, SECONDS_PER_DAY};

pub struct DateFormat {
    pub declared: String,
    strftime: String,
}

impl DateFormat {
    /// `None` if there is no format, or one with letters that are not known here.
    pub fn new(declared: &str) -> Option<Self> {
        let (mut strftime, mut is_quoted) = (String::new(), false);
        for run in
            Vec::from_iter(declared.chars()).chunk_by(|a, b| a == b && a.is_ascii_alphabetic())
        {
            let literal = String::from_iter(run).replace('%', "%%");
            strftime.push_str(match (run[0], run.len()) {
                ('\'', _) => {
                    is_quoted = !is_quoted;
                    ""
                }
                (letter, _) if is_quoted || !letter.is_ascii_alphabetic() => &literal,
                ('y', 2) => "%y",
                ('y', _) => "%Y",
                ('M', 3..) => "%B",
                ('M', _) => "%m",
                ('d', _) => "%d",
                ('E', _) => "%A",
                ('H', _) => "%H",
                ('h', _) => "%I",
                ('a', _) => "%p",
                ('m', _) => "%M",
                ('s', _) => "%S",
                ('S', 3) => "%3f",
                ('Z' | 'X', _) => "%#z",
                _ => return None,
            });
        }
        (!declared.is_empty()).then(|| Self { declared: declared.into(), strftime })
    }

    /// Days since 1970. A cell that strays from the format is read if it can mean only one day.
    pub fn days(&self, text: &str) -> Option<f64> {
        self.as_declared(text).or_else(|| {
            let mut readings = date::parse(text)?.into_iter().flatten();
            readings.next().filter(|&first| readings.all(|other| other == first))
        })
    }

    fn as_declared(&self, text: &str) -> Option<f64> {
        let mut parts = Parsed::new();
        parse(&mut parts, text, StrftimeItems::new(&self.strftime)).ok()?;
        let short = parts.year_mod_100().map(|year| date::full_year(year as u32) as i32);
        let days = date::days_of(
            parts.year().or(short).unwrap_or(1970),
            parts.month().unwrap_or(1),
            parts.day().unwrap_or(1),
        )?;
        let clock = [
            (parts.hour_div_12(), 43_200.0),
            (parts.hour_mod_12(), 3600.0),
            (parts.minute(), 60.0),
            (parts.second(), 1.0),
            (parts.nanosecond(), 1e-9),
        ];
        let seconds: f64 =
            clock.iter().map(|&(count, each)| f64::from(count.unwrap_or(0)) * each).sum();
        Some(days + (seconds - f64::from(parts.offset().unwrap_or(0))) / SECONDS_PER_DAY)
    }
}
