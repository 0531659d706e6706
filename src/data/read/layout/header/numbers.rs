//! Tells numbers that name columns, such as years or a count from 0, from a row of data.

use super::Judge;
use crate::data::origins::Span;
use crate::data::read::bytes::text::decode;
use crate::data::read::cells::dialect::Field;
use crate::data::read::cells::number;
use crate::data::table::amount;

impl Judge<'_> {
    /// Whether a record's whole numbers count up from `start`, and are `least` or more.
    pub(super) fn counts_from(&self, at: usize, start: f64, least: usize) -> bool {
        consecutive(&self.records[at].fields)
            .is_some_and(|(first, len)| first == start && len >= least)
    }

    /// pandas numbers the columns that have no name, and years or wavelengths are names too.
    pub(super) fn numbers_are_names(
        &self,
        at: usize,
        fields: &[Field<'_>],
        has_words: bool,
    ) -> bool {
        let below = Vec::from_iter(self.later.iter().filter(|row| row.at > self.records[at].at));
        if below.is_empty()
            || 2 * below.iter().filter(|row| consecutive(&row.fields).is_some()).count()
                > below.len()
        {
            return false;
        }
        let (mut numbers, mut unlike, mut outside, mut far) = (Vec::new(), 0, 0, 0);
        for (column, field) in fields.iter().enumerate() {
            let cells = || below.iter().filter_map(|row| value(&row.fields[column]));
            let (Some(number), Some(span)) = (value(field), Span::of(cells())) else { continue };
            let distance = (span.low - number).max(number - span.high);
            let fractions = 2 * cells().filter(|cell| cell.fract() != 0.0).count() > below.len();
            numbers.push(number);
            unlike += usize::from(distance > 0.0 || fractions);
            outside += usize::from(distance > 0.0);
            far += usize::from(distance > span.high - span.low);
        }
        let count = numbers.len();
        // Rows for a model whose training file had no numbers in its header hardly have any either.
        let is_name = |name: &String| number::double(name.as_bytes()).is_some();
        let unlikely =
            self.request.like.is_some() && !has_words && !self.inputs.iter().any(is_name);
        match consecutive(fields).filter(|&(first, len)| !unlikely || first == 0.0 && len > 3) {
            Some((_, 8..)) => true,
            _ if are_years(&numbers)
                && !unlikely
                && !below
                    .iter()
                    .any(|row| are_years(&Vec::from_iter(row.fields.iter().filter_map(value)))) =>
            {
                true
            }
            Some((0.0, len)) if len > 3 || len == 3 && unlike > 0 => true,
            Some((1.0, 4..)) if unlike > 0 => true,
            Some((0.0 | 1.0, _)) if has_words && unlike > 0 => true,
            Some((_, len)) if len > 2 && unlike == count && (outside > 0 || has_words) => true,
            _ => {
                let enough = below.len() >= 5
                    || consecutive(fields).is_some() && numbers.first() > Some(&1e3);
                far == count
                    && enough
                    && (has_words || count > 1)
                    && numbers.is_sorted_by(|a, b| a < b)
            }
        }
    }
}

fn value(field: &Field<'_>) -> Option<f64> {
    let amount = amount::parse(&decode(&field.bytes))?;
    amount.readings.into_iter().flatten().next().map(|reading| reading.value)
}

/// The first and the count of a record's numbers, if they are plain and each is one above the last.
fn consecutive(fields: &[Field<'_>]) -> Option<(f64, usize)> {
    let numbers = Vec::from_iter(fields.iter().filter_map(|field| number::double(&field.bytes)));
    let plain = fields.iter().all(|field| !field.bytes.contains(&b'.'));
    let counts = numbers.len() > 1 && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1.0);
    (plain && counts).then(|| (numbers[0], numbers.len()))
}

/// Whether numbers are years in order: three or more at even steps, or six or more at any.
fn are_years(numbers: &[f64]) -> bool {
    let is_year = |year: &f64| (1800.0..=2200.0).contains(year) && year.fract() == 0.0;
    let [first, second, _, ..] = *numbers else { return false };
    let keeps_on = |pair: &[f64]| match pair[1] - pair[0] {
        step if numbers.len() < 6 => step == second - first,
        step => step * (second - first) > 0.0,
    };
    first != second && numbers.iter().all(is_year) && numbers.windows(2).all(keeps_on)
}
