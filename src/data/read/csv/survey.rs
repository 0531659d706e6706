//! Tells a table's dialect, header and decimal mark from its first records.

use super::delimiter;
use super::dialect::{Dialect, Field, Record};
use super::header::Judge;
use crate::data::read::number;
use crate::data::read::plan::Plan;
use crate::data::read::request::Request;
use crate::data::read::text::{Fault, Head, decode, line_end};
use crate::data::table::amount::Mark;
use crate::data::table::{Census, Hint, Words, is_filler};

/// The fields looked at to learn about the columns.
const FIELDS: usize = 100_000;

pub struct Survey<'a> {
    pub dialect: Dialect,
    pub columns: usize,
    pub names: Option<Vec<String>>,
    /// Where the data start.
    pub start: usize,
    /// The first records of data that have all the columns.
    pub records: Vec<Record<'a>>,
    /// Whether those are all the records.
    pub complete: bool,
    pub notices: Vec<String>,
}

/// A number that has no more than this decimal mark about it. It may be infinite.
pub fn plain_number(bytes: &[u8], mark: Mark) -> Option<f64> {
    if mark == Mark::Point {
        return number::double(bytes);
    }
    let mut buffer = [0; 40];
    let swapped = buffer.get_mut(..bytes.len()).filter(|_| !bytes.contains(&b'.'))?;
    swapped.iter_mut().zip(bytes).for_each(|(out, &c)| *out = if c == b',' { b'.' } else { c });
    number::double(swapped)
}

impl<'a> Survey<'a> {
    /// `delimiter` and `header` are what is known of them.
    pub fn new(
        head: &'a Head,
        delimiter: Option<u8>,
        header: Option<bool>,
        request: &Request<'_>,
    ) -> Result<Self, Fault> {
        let text = &head.text[..];
        // Excel names the delimiter in a first line of its own.
        let (delimiter, first) = match text[..line_end(text, 0)] {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', named, ref rest @ ..]
                if rest.trim_ascii().is_empty() =>
            {
                (delimiter.unwrap_or(named), text.len().min(line_end(text, 0) + 1))
            }
            _ => (delimiter.unwrap_or_else(|| delimiter::guess(text)), 0),
        };
        let dialect = Dialect { delimiter };
        let (mut records, complete) = dialect.records(text, first, FIELDS);
        if records.is_empty() {
            let message = if complete { "the file is empty" } else { "a quote is not closed" };
            return Err(Fault { at: 0, message: message.into() });
        }
        let columns = delimiter::width(&records);
        let mut header = Judge::new(&records, columns, dialect, request).find(header)?;
        if str::from_utf8(text).is_err() {
            header
                .notices
                .push("the file is not UTF-8, and its text was read as Windows-1252".into());
        }
        let start = header.data.checked_sub(1).map_or(first, |above| records[above].end);
        records.drain(..header.data);
        let hashes = records.iter().filter(|record| record.has_hash()).count();
        let are_comments = 2 * hashes <= records.len();
        records.retain(|record| {
            record.fields.len() == columns && !(are_comments && record.has_hash())
        });
        let complete = complete && head.complete;
        Ok(Self {
            dialect,
            columns,
            names: header.names,
            start,
            records,
            complete,
            notices: header.notices,
        })
    }

    fn fields(&self, column: usize) -> impl Iterator<Item = &Field<'a>> {
        self.records.iter().map(move |record| &record.fields[column])
    }

    pub fn words(&self, column: usize) -> Words {
        let mut words = Words::default();
        self.fields(column).for_each(|field| field.push_to(&mut words));
        words
    }

    /// The values of a column, if they are all plain numbers or gaps.
    pub fn numbers(&self, column: usize, mark: Mark) -> Option<Vec<f64>> {
        let number = |field: &Field<'_>| {
            let gap = || is_filler(&decode(&field.bytes)).then_some(f64::NAN);
            plain_number(&field.bytes, mark).or_else(gap)
        };
        self.fields(column).map(number).collect()
    }

    /// The decimal mark that the columns of numbers in use agree on.
    pub fn mark(&self, plan: &Plan) -> Hint {
        let used = || (0..self.columns).filter(|&column| plan.reads(column));
        if !used().any(|column| self.fields(column).any(|field| field.bytes.contains(&b','))) {
            return Hint::None;
        }
        let censuses = used().map(|column| Census::of(&self.words(column)));
        let censuses = Vec::from_iter(censuses.filter(Census::holds_numbers));
        let shown =
            Mark::BOTH.map(|mark| censuses.iter().any(|census| census.mark() == Some(mark)));
        // Spreadsheets write semicolons where the comma marks decimals.
        let semicolons = self.dialect.delimiter == b';';
        match shown {
            [true, false] => Hint::Likely(Mark::Point),
            [false, true] => Hint::Likely(Mark::Comma),
            [false, false] if semicolons && censuses.iter().any(Census::has_doubtful_commas) => {
                Hint::Likely(Mark::Comma)
            }
            _ => Hint::None,
        }
    }
}
