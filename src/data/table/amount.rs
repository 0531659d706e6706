//! Numbers as people write them: `1,200.50`, `1.200,50 €`, `(1.5)`, `12%`, `true`.

use serde::{Deserialize, Serialize};

use super::words::plain_characters;

/// The decimal mark. The other one may stand between thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mark {
    Point,
    Comma,
}

impl Mark {
    pub const BOTH: [Self; 2] = [Self::Point, Self::Comma];

    fn decimal_and_thousands(self) -> (char, char) {
        if self == Self::Point { ('.', ',') } else { (',', '.') }
    }
}

/// What a cell says if a given mark is the decimal one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reading {
    /// It may be infinite.
    pub value: f64,
    pub grouped: bool,
    pub has_decimals: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Amount {
    /// For each of [`Mark::BOTH`]. At least one is there.
    pub readings: [Option<Reading>; 2],
    /// Empty for a bare number.
    pub unit: String,
}

impl Amount {
    pub fn value(&self, mark: Mark) -> Option<f64> {
        self.readings[mark as usize].map(|reading| reading.value)
    }

    /// Whether its value depends on the decimal mark, as that of `1,200` does.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self.readings, [Some(a), Some(b)] if a.value != b.value)
    }

    fn bare(value: f64) -> Self {
        let reading = Reading { value, grouped: false, has_decimals: false };
        Self { readings: [Some(reading); 2], unit: String::new() }
    }
}

pub(crate) fn is_currency(unit: &str) -> bool {
    const CODES: [&str; 19] = [
        "usd", "eur", "gbp", "jpy", "cny", "chf", "cad", "aud", "inr", "sek", "nok", "dkk", "pln",
        "brl", "mxn", "kr", "zł", "rs", "rs.",
    ];
    // A country may come first, as in US$ and R$.
    let country = unit.strip_suffix(|c| matches!(c, '$' | '¢'..='¥' | '฿' | '₠'..='₿'));
    country.is_some_and(|name| name.len() <= 3 && name.bytes().all(|c| c.is_ascii_uppercase()))
        || CODES.iter().any(|code| code.eq_ignore_ascii_case(unit))
}

/// Whether a unit may as well be a word, as in `36 months` or `12 Main`. Money and `%` are not.
pub(crate) fn is_measure(unit: &str) -> bool {
    !unit.is_empty() && unit != "%" && !unit.split(' ').any(is_currency)
}

pub(crate) fn parse(text: &str) -> Option<Amount> {
    let text = &*plain_characters(text);
    let Some(first) = text.find(|c: char| c.is_ascii_digit()) else {
        let truth = ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text));
        let infinite = || text.parse().ok().filter(|value: &f64| value.is_infinite());
        return truth.map(|truth| truth as f64).or_else(infinite).map(Amount::bare);
    };
    let last = text.rfind(|c: char| c.is_ascii_digit())?;
    // A decimal mark may open a number, and a point may close one.
    let opens = text[..first].ends_with(['.', ',']) && !is_currency(&text[..first]);
    let closes = text[last + 1..] == *".";
    let (start, end) = (first - usize::from(opens), last + 1 + usize::from(closes));
    let (negative, unit) = surroundings(&text[..start], &text[end..])?;
    let read = |mark| {
        let reading = digits(&text[start..end], mark)?;
        Some(Reading { value: if negative { -reading.value } else { reading.value }, ..reading })
    };
    let readings = Mark::BOTH.map(read);
    readings.iter().any(Option::is_some).then_some(Amount { readings, unit })
}

/// Whether what stands around the digits makes them negative, and the unit that it names.
fn surroundings(before: &str, after: &str) -> Option<(bool, String)> {
    if after.is_empty() && matches!(before, "" | "+" | "-") {
        return Some((before == "-", String::new()));
    }
    let count = |text: &str, sign: char| text.matches(sign).count();
    let minuses = count(before, '-') + usize::from(after.ends_with('-')) + count(before, '(');
    if minuses + count(before, '+') > 1 || count(before, '(') != count(after, ')') {
        return None;
    }
    let currency = before.trim_matches(['-', '+', '(', ' ']);
    let unit = after.strip_suffix('-').unwrap_or(after).trim_matches([')', ' ']);
    const SHORT: [&str; 14] =
        ["kg", "g", "mg", "km", "m", "cm", "mm", "ms", "s", "min", "h", "ml", "°C", "°F"];
    let word = unit.len() <= 12
        && unit.chars().all(|c| c.is_alphabetic() || "°/²³".contains(c))
        && (after.starts_with(' ') || SHORT.contains(&unit));
    let unit = match (currency, unit) {
        ("", "" | "%") => unit.into(),
        ("", _) if is_currency(unit) => unit.into(),
        // One day and two days have the same unit.
        ("", _) if word => {
            unit.strip_suffix('s').filter(|one| one.len() > 2).unwrap_or(unit).into()
        }
        (_, _) if !is_currency(currency) => return None,
        (_, "") => currency.into(),
        // As in $5k and $1.2M, which must not pass for the same unit.
        (_, _) if unit.len() <= 7 && unit.chars().all(char::is_alphabetic) => {
            format!("{currency} {unit}")
        }
        _ => return None,
    };
    Some((minuses == 1, unit))
}

fn digits(text: &str, mark: Mark) -> Option<Reading> {
    let (decimal, thousands) = mark.decimal_and_thousands();
    let (mantissa, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let (whole, decimals) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
    let all_digits = |text: &str| text.bytes().all(|c| c.is_ascii_digit());
    let separator = whole.chars().find(|c| !c.is_ascii_digit());
    let well_grouped = |separator: char| {
        let groups = Vec::from_iter(whole.split(separator));
        let [first, middle @ .., last] = &groups[..] else { return false };
        // In India, all groups but the last have two digits.
        let size = if separator == ',' && middle.iter().any(|g| g.len() == 2) { 2 } else { 3 };
        [thousands, ' ', '\''].contains(&separator)
            && exponent.is_empty()
            && (1..=size).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| group.len() == size)
            && last.len() == 3
            && groups.iter().all(|group| all_digits(group))
    };
    if !all_digits(decimals) || !separator.is_none_or(well_grouped) {
        return None;
    }
    let value = if separator.is_none() && !text.contains(',') {
        text.parse()
    } else {
        let whole = whole.chars().filter(char::is_ascii_digit);
        String::from_iter(whole.chain(['.']).chain(decimals.chars()).chain(exponent.chars()))
            .parse()
    };
    let (grouped, has_decimals) = (separator.is_some(), !decimals.is_empty());
    Some(Reading { value: value.ok()?, grouped, has_decimals })
}
