//! Tells a table's delimiter and width from its first records.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::data::read::bytes::text::{decode, line_end};
use crate::data::read::cells::dialect::{BLANKS, Dialect, Field, Record};
use crate::data::read::cells::number;
use crate::data::read::request::Like;
use crate::data::table::amount;

/// The fields and records that are looked at.
const FIELDS: usize = 2000;
const RECORDS: usize = 60;

/// In any spelling, such as `1,5` or `$1,200`.
fn is_number(bytes: &[u8]) -> bool {
    number::whole(bytes).is_some()
        || amount::parse(&decode(bytes))
            .is_some_and(|amount| !amount::is_measure(&amount.unit) && !bytes.starts_with(b","))
}

/// The number of fields that most records have. Titles and comments have less say than rows.
pub fn width(records: &[Record<'_>]) -> usize {
    let mut votes = BTreeMap::new();
    for (at, record) in records.iter().enumerate() {
        let has_number = record.fields.iter().any(|field| is_number(&field.bytes));
        let (len, comment) = (record.fields.len(), record.has_hash());
        let votes = votes.entry(len).or_insert((0, 0, Reverse(at)));
        votes.0 += if comment { 0 } else { 2 + usize::from(has_number) };
        votes.1 += len;
    }
    votes.into_iter().max_by_key(|&(_, votes)| votes).map_or(0, |(width, _)| width)
}

/// The records as one delimiter cuts them.
struct Trial<'a> {
    delimiter: u8,
    /// Those of the usual width, if that is more than one field.
    regular: Vec<Record<'a>>,
    /// Their share of the records, and the numbers in each; both in thousandths.
    agreement: usize,
    numbers: usize,
}

impl<'a> Trial<'a> {
    fn new(text: &'a [u8], delimiter: u8) -> Self {
        let mut records = Dialect { delimiter }.records(text, 0, FIELDS).0;
        if !records.iter().all(Record::has_hash) {
            records.retain(|record| !record.has_hash());
        }
        records.truncate(RECORDS);
        let (all, width) = (records.len().max(1), width(&records));
        // R leaves the column of row names out of the header.
        let header = records.first().filter(|first| width > 2 && first.fields.len() + 1 == width);
        let header = usize::from(header.is_some());
        records.retain(|record| width > 1 && record.fields.len() == width);
        let mut trial = Self { delimiter, regular: records, agreement: 0, numbers: 0 };
        trial.agreement = 1000 * (trial.regular.len() + header) / all;
        trial.numbers = 1000 * trial.all_numbers() / trial.regular.len().max(1);
        trial
    }

    fn all_numbers(&self) -> usize {
        self.fields().filter(|field| is_number(&field.bytes)).count()
    }

    fn fields(&self) -> impl Iterator<Item = &Field<'a>> {
        self.regular
            .iter()
            .flat_map(|record| &record.fields)
            .filter(|field| !field.quoted || is_number(&field.bytes))
    }

    /// Whether the other's delimiter is only a part of this one's numbers or padding, so that this
    /// one is the true delimiter though both cut the records evenly.
    fn explains(&self, other: &Self) -> bool {
        let only_numbers = |field: &Field<'_>| {
            let mut parts = field.bytes.split(|&byte| byte == b' ').filter(|part| !part.is_empty());
            !field.bytes.contains(&b' ') || parts.all(is_number)
        };
        let inside_numbers = |field: &Field<'_>| {
            field.quoted || !field.bytes.contains(&other.delimiter) || is_number(&field.bytes)
        };
        // Runs of blanks take in tabs, so there it is the other way round.
        let explained = match (self.delimiter, other.delimiter) {
            (BLANKS, b'\t') => {
                other.regular.iter().skip(1).flat_map(|row| &row.fields).all(only_numbers)
            }
            _ => self
                .regular
                .iter()
                .skip(usize::from(self.regular.len() > 1))
                .flat_map(|row| &row.fields)
                .all(inside_numbers),
        };
        let uncovers_more = self.delimiter != BLANKS
            || self.numbers > other.numbers && self.agreement >= other.agreement;
        explained && uncovers_more && 2 * self.agreement > other.agreement
    }
}

/// The dialect of a table that starts at `top`, and where its records start. A `remembered` delimiter stands if it
/// cuts the rows evenly into about the columns of its model's training file.
pub fn find(
    text: &[u8],
    top: usize,
    given: Option<u8>,
    remembered: Option<(u8, Like<'_>)>,
) -> (Dialect, usize) {
    let told = || {
        let guessed = guess(&text[top..]);
        let Some((own, like)) = remembered.filter(|own| own.0 != guessed) else { return guessed };
        // The numbers that it uncovers, if it serves at all.
        let merit = |delimiter: u8| {
            let trial = Trial::new(&text[top..], delimiter);
            let width = trial.regular.first().map_or(0, |record| record.fields.len());
            let fits = like.schema.table.as_ref().is_some_and(|table| table.columns == width);
            (trial.agreement >= 900 && fits).then(|| (trial.all_numbers(), delimiter != BLANKS))
        };
        if merit(own).is_some() && merit(own) >= merit(guessed) { own } else { guessed }
    };
    // Excel names the delimiter in a first line of its own.
    match text[..line_end(text, 0)] {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', named, ref rest @ ..]
            if rest.trim_ascii().is_empty() =>
        {
            (
                Dialect { delimiter: given.unwrap_or(named) },
                text.len().min(line_end(text, 0) + 1).max(top),
            )
        }
        _ => (Dialect { delimiter: given.unwrap_or_else(told) }, top),
    }
}

/// The delimiter that cuts the records most evenly, and of equals the one that uncovers most numbers.
/// Blanks are in all prose, so they count only where no other will do.
fn guess(text: &[u8]) -> u8 {
    let trials = [b'|', b',', b';', b'\t'].map(|delimiter| Trial::new(text, delimiter));
    let even = trials.iter().max_by_key(|trial| (trial.agreement, trial.numbers));
    let Some(even) = even else { return b',' };
    let best = trials
        .iter()
        .find(|trial| even.delimiter == b',' && trial.delimiter != b',' && trial.explains(even));
    let (best, blanks) = (best.unwrap_or(even), Trial::new(text, BLANKS));
    let first_line = text.trim_ascii_start().split(|&byte| byte == b'\n').next();
    let only_blanks = blanks.agreement > best.agreement
        && (2 * best.agreement < blanks.agreement
            || first_line.is_some_and(|line| !line.contains(&best.delimiter)))
        && (blanks.numbers > 0 || blanks.agreement >= 900);
    match best.agreement {
        _ if only_blanks || blanks.explains(best) => BLANKS,
        0 => b',',
        _ => best.delimiter,
    }
}
