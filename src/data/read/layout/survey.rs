//! Tells a table's dialect, header and decimal mark from its first records.

use super::footer::Footer;
use super::header::{Judge, Known};
use super::{delimiter, summaries};
use crate::data::read::bytes::text::{Fault, Head, count_lines, decode, line_end};
use crate::data::read::cells::dialect::{Dialect, Field, Record};
use crate::data::read::cells::number;
use crate::data::read::request::Request;
use crate::data::schema::TextLayout;
use crate::data::table::amount::Mark;
use crate::data::table::{Census, Hint, Words, is_filler};

/// The fields looked at to learn about the columns.
const FIELDS: usize = 100_000;

pub struct Survey<'a> {
    pub dialect: Dialect,
    pub columns: usize,
    /// A row may end before the columns from this one on, since they are empty in all the first rows.
    pub least_columns: usize,
    pub names: Option<Vec<String>>,
    /// Where the data start.
    pub start: usize,
    /// The first records of data that have all the columns.
    pub records: Vec<Record<'a>>,
    /// Whether those are all the records.
    pub complete: bool,
    pub footer: Footer,
    /// What a model remembers of all this.
    pub layout: TextLayout,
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
    /// `delimiter` is that of a text which was made from another format.
    pub fn new(
        head: &'a Head,
        delimiter: Option<u8>,
        request: &Request<'_>,
    ) -> Result<Self, Fault> {
        let (options, text) = (request.options, &head.text[..]);
        let remembered = request.reading().and_then(|reading| reading.text);
        let starts_alike = |own: &TextLayout| {
            text.get(..own.start.0).is_some_and(|start| crc32fast::hash(start) == own.start.1)
        };
        let same = remembered
            .filter(starts_alike)
            .filter(|_| options.header.is_none() && options.header_row.is_none());
        let header_line = options
            .header_row
            .or(same.filter(|own| own.header[0] <= own.header[1]).map(|own| own.header[0]));
        let top = start_of_line(text, header_line.unwrap_or(1))?;
        let given = delimiter
            .or(options.delimiter.or(same.map(|own| own.delimiter)).map(|given| given as u8));
        let (dialect, first) = delimiter::find(
            text,
            top,
            given,
            remembered.zip(request.like).map(|(own, like)| (own.delimiter as u8, like)),
        );

        let mut footer =
            Footer { dialect, is_numeric: Vec::new(), given: options.skip_footer, remembered: 0 };
        let end = if head.complete { footer.cut(text).0.max(first) } else { text.len() };
        let (mut records, complete) = dialect.records(&text[..end], first, FIELDS);
        if records.is_empty() {
            let message =
                if complete { "the file is empty" } else { "a quote is not closed; close it" };
            return Err(Fault { at: 0, message: message.into() });
        }
        let (columns, mut notices) = mend(&mut records, dialect);
        let line = |at: usize| 1 + count_lines(&text[..at]);
        let known = match (same, header_line) {
            (Some(own), _) => {
                let above = |limit: u64| {
                    records.iter().take_while(|record| line(record.at) < limit).count()
                };
                Known::Records(above(own.header[0])..above(own.header[1] + 1))
            }
            (_, Some(_)) => Known::First,
            _ => Known::Presence(options.header),
        };
        let judge = Judge::new(&records, columns, dialect, request);
        let header = judge.find(known)?;
        (footer.is_numeric, footer.remembered) =
            (judge.numeric_columns(), remembered.map_or(0, |own| own.footer));
        notices.extend(header.notices);
        if str::from_utf8(text).is_err() {
            notices.push("the file is not UTF-8, and its text was read as Windows-1252; --encoding names another".into());
        }

        let start = header.rows.end.checked_sub(1).map_or(first, |above| records[above].end);
        let line_of = |at: usize| line(records.get(at).map_or(start, |record| record.at));
        let (first_line, signed) = match header.rows.is_empty() {
            true => (
                line_of(header.rows.end),
                records.get(header.rows.end).map_or(start, |row| row.end),
            ),
            false => (line_of(header.rows.start), start),
        };
        let last_line =
            if header.rows.is_empty() { first_line - 1 } else { line_of(header.rows.end - 1) };
        let layout = TextLayout {
            delimiter: dialect.delimiter.into(),
            header: [first_line, last_line],
            start: (signed, crc32fast::hash(&text[..signed])),
            footer: options.skip_footer,
        };

        records.drain(..header.rows.end);
        let end = if head.complete { footer.cut(text).0 } else { text.len() };
        let hashes = records.iter().filter(|record| record.has_hash()).count();
        let are_comments = 2 * hashes <= records.len();
        let is_total = |record: &Record<'_>| {
            let first = record.fields.iter().position(|field| !field.bytes.is_empty());
            first.is_some_and(|at| {
                footer.is_numeric[at] && summaries::is_name(&record.fields[at].bytes)
            })
        };
        records.retain(|record| {
            record.fields.len() == columns
                && record.at < end
                && !(are_comments && record.has_hash())
                && !is_total(record)
        });
        let gaps = request.gap_words();
        let cells = records.iter_mut().flat_map(|record| &mut record.fields);
        cells
            .filter(|field| gaps.iter().any(|word| *word == decode(&field.bytes)))
            .for_each(|field| *field = Field::default());
        let is_filled = |column: &usize| {
            records.len() < 2 || records.iter().any(|row| !row.fields[*column].bytes.is_empty())
        };
        let least_columns = (0..columns).rfind(is_filled).map_or(columns, |last| last + 1);
        let (names, complete) = (header.names, complete && head.complete);
        Ok(Self {
            dialect,
            columns,
            least_columns,
            names,
            start,
            records,
            complete,
            footer,
            layout,
            notices,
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
    pub fn mark(&self, is_read: impl Fn(usize) -> bool) -> Hint {
        let used = || (0..self.columns).filter(|&column| is_read(column));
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

fn start_of_line(text: &[u8], line: u64) -> Result<usize, Fault> {
    let next = |at: usize| Some(line_end(text, at) + 1).filter(|&next| next < text.len());
    let found = (1..line).try_fold(0, |at, _| next(at)).filter(|_| line > 0);
    found.ok_or_else(|| Fault {
        at: 0,
        message: format!("there is no line {line} among the first MiB; give another --header-row"),
    })
}

/// Gives the records the width of the table, where only one way to do so is in sight. Returns that width, and
/// notices.
fn mend(records: &mut [Record<'_>], dialect: Dialect) -> (usize, Vec<String>) {
    let (mut columns, mut notices) = (delimiter::width(records), Vec::new());
    // Some programs leave off the empty cells at the end of a row, but not of every row.
    let (widest, rows) = (records[0].fields.len(), &records[1..]);
    let is_padded =
        |row: &Record<'_>| row.fields.iter().skip(columns).all(|field| field.bytes.is_empty());
    if records[0].filled() > columns
        && rows.iter().all(is_padded)
        && rows.iter().any(|row| row.fields.len() == widest)
    {
        let short = records.iter_mut().filter(|record| record.fields.len() == columns);
        short.for_each(|record| record.fields.resize(widest, Field::default()));
        columns = widest;
    }
    if records
        .iter_mut()
        .map(|record| dialect.close_up(&mut record.fields, columns))
        .filter(|&was_open| was_open)
        .count()
        > 0
    {
        notices.push("tabs that were doubled in some rows were taken for one".into());
    }
    (columns, notices)
}
