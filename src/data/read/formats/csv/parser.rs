//! Reads a table's records into its lanes. Tidy rows take a fast path; any other is split with care.

use memchr::memchr2;

use crate::data::limits::NOT_FINITE;
use crate::data::read::bytes::blocks::Parser;
use crate::data::read::bytes::text::{Fault, count_lines, decode, show};
use crate::data::read::cells::dialect::{BLANKS, Dialect, Field};
use crate::data::read::cells::number;
use crate::data::read::layout::survey::plain_number;
use crate::data::read::layout::{footer::Footer, summaries};
use crate::data::read::request::Request;
use crate::data::read::roles::plan::Lane;
use crate::data::read::rows::{Features, Rows, Sign};
use crate::data::table::amount::{self, Mark};
use crate::data::table::{Caller, Cells, Places, Table, Words, describe, is_filler};

const NO_NUMBER: &str = "is not a number, as the cells above it are; correct it";

pub struct Csv {
    pub file: String,
    pub dialect: Dialect,
    pub lanes: Vec<Lane>,
    /// What [`runs`] gives for the lanes.
    pub runs: Vec<usize>,
    /// Empty for a column that has none.
    pub names: Vec<String>,
    /// The columns that have no name, and no value in the first rows.
    pub empty: Vec<usize>,
    pub mark: Mark,
    /// Whether the mark was given, and not guessed.
    pub mark_given: bool,
    pub first_column_is_text: bool,
    /// A row may end before the columns from this one on.
    pub least_columns: usize,
    pub gap_words: Vec<String>,
    pub footer: Footer,
    pub drop_short_rows: bool,
    pub keep_empty_rows: bool,
    pub caller: Caller,
}

/// The cells of one row, lane by lane.
struct Row<'t> {
    singles: Vec<f32>,
    doubles: Vec<f64>,
    words: Vec<Field<'t>>,
    sign: Option<Sign>,
}

/// For each column, how many in a row from it on are singles.
pub fn runs(lanes: &[Lane]) -> Vec<usize> {
    let mut runs = vec![0; lanes.len() + 1];
    for (column, lane) in lanes.iter().enumerate().rev() {
        runs[column] = if matches!(lane, Lane::Singles(_)) { runs[column + 1] + 1 } else { 0 };
    }
    runs
}

/// Fills `out` from the plain numbers that `text` starts with. Returns their count, and where the
/// last ends. Nearly all the time of a table of numbers is spent here.
#[inline(always)]
fn plain_numbers(text: &[u8], delimiter: u8, out: &mut [f32]) -> (usize, usize) {
    let (mut rest, mut count, mut left) = (text, 0, text.len());
    for cell in out {
        let Some((value, len)) = number::finite_prefix(rest) else { break };
        (*cell, count, left) = (value, count + 1, rest.len() - len);
        match &rest[len..] {
            [next, after @ ..] if *next == delimiter => rest = after,
            _ => break,
        }
    }
    (count, text.len() - left)
}

impl Csv {
    /// The field that `text` starts with and its length, unless it needs unescaping or spans lines.
    #[inline(always)]
    fn plain_field<'t>(&self, text: &'t [u8]) -> Option<(Field<'t>, usize)> {
        // Blanks, quotes and line ends all come before the #.
        let delimiter = self.dialect.delimiter;
        let len = text.iter().position(|&byte| byte < b'#' || byte == delimiter)?;
        if len > 0
            && (text[len] == delimiter || matches!(text[len..], [b'\n', ..] | [b'\r', b'\n', ..]))
        {
            return Some((Field { bytes: text[..len].into(), quoted: false }, len));
        }
        self.spaced_field(text)
    }

    #[inline(never)]
    fn spaced_field<'t>(&self, text: &'t [u8]) -> Option<(Field<'t>, usize)> {
        if let [b'"', inner @ ..] = text {
            let len = memchr2(b'"', b'\n', inner).filter(|&len| inner[len] == b'"')?;
            return Some((
                Field { bytes: inner[..len].trim_ascii().into(), quoted: true },
                len + 2,
            ));
        }
        let len = text.iter().position(|&byte| byte == b'\n' || self.dialect.delimits(byte))?;
        let bytes = text[..len].trim_ascii();
        let tidy = bytes.first().map_or(self.dialect.delimiter != BLANKS, |&first| first != b'"');
        tidy.then_some((Field { bytes: bytes.into(), quoted: false }, len))
    }

    /// The fast path's way with a number that is not plain.
    #[inline(never)]
    fn odd_number(&self, text: &[u8]) -> Option<(f64, usize)> {
        let (field, len) = self.plain_field(text)?;
        Some((self.number(&field.bytes).ok()?, len))
    }

    /// Reads a row with single delimiters and nothing to refuse, and returns where the next starts.
    /// Apart from its caller's loop, it has the registers to itself.
    #[inline(never)]
    fn plain_row<'t>(&self, text: &'t [u8], mut at: usize, row: &mut Row<'t>) -> Option<usize> {
        let (delimiter, points) = (self.dialect.delimiter, self.mark == Mark::Point);
        let (mut column, mut filled) = (0, false);
        (text[at] != b'#').then_some(())?;
        while let Some(lane) = self.lanes.get(column) {
            if column > 0 {
                (*text.get(at)? == delimiter).then(|| at += 1)?;
            }
            let rest = &text[at..];
            at += match *lane {
                Lane::Singles(slot) => {
                    let run = if points { self.runs[column] } else { 0 };
                    match plain_numbers(rest, delimiter, &mut row.singles[slot..slot + run]) {
                        (0, _) => {
                            let (value, len) = self.odd_number(rest)?;
                            (row.singles[slot], filled) = (value as f32, filled || !value.is_nan());
                            len
                        }
                        (count, len) => {
                            (column, filled) = (column + count - 1, true);
                            len
                        }
                    }
                }
                Lane::Doubles(slot) => {
                    let quick = if points { number::double_prefix(rest) } else { None };
                    let (value, len) = quick.or_else(|| self.odd_number(rest))?;
                    filled |= !value.is_nan();
                    row.doubles[slot] = value;
                    len
                }
                Lane::Words(slot) => {
                    let (field, len) = self.plain_field(rest)?;
                    filled |= !field.bytes.is_empty();
                    row.words[slot] = field;
                    len
                }
                Lane::Skip => {
                    let (field, len) = self.plain_field(rest)?;
                    let is_odd = self.empty.contains(&column)
                        || column == 0 && summaries::is_name(&field.bytes);
                    (field.bytes.is_empty() || !is_odd).then_some(len)?
                }
            };
            column += 1;
        }
        match text[at..] {
            [b'\n', ..] if filled => Some(at + 1),
            [b'\r', b'\n', ..] if filled => Some(at + 2),
            _ => None,
        }
    }

    /// A line that starts with `#` is a row only if it could be one in every other way.
    fn is_comment(&self, fields: &[Field<'_>]) -> bool {
        let suits = |(field, lane): (&Field<'_>, &Lane)| {
            !matches!(lane, Lane::Singles(_) | Lane::Doubles(_))
                || self.number(&field.bytes).is_ok()
        };
        let Some(first) = fields.first().filter(|first| first.has_hash()) else { return false };
        let spaced = matches!(*first.bytes, [b'#'] | [b'#', b' ', ..]);
        fields.len() != self.lanes.len()
            || spaced && !(self.first_column_is_text && fields.iter().zip(&self.lanes).all(suits))
    }

    /// Reads any record, and says whether it is a row of data.
    fn any_row<'t>(&self, fields: &mut Vec<Field<'t>>, row: &mut Row<'t>) -> Result<bool, String> {
        self.dialect.close_up(fields, self.lanes.len());
        let (count, expected) = (fields.len(), self.lanes.len());
        if fields.iter().all(|field| field.bytes.is_empty()) {
            // A blank line is a row only where a row of gaps would look the same.
            if !self.keep_empty_rows || count <= 1 && expected > 1 {
                return Ok(false);
            }
        } else if self.is_comment(fields) {
            return Ok(false);
        } else if fields.iter().skip(expected).any(|field| !field.bytes.is_empty()) {
            return Err(format!(
                "the row has {count} columns, not {expected}; put quotes around any cell that holds the \
                 delimiter, or pass --skip-footer if the table has ended"
            ));
        } else if let Some(lacking) =
            (count..self.least_columns).find(|column| !self.empty.contains(column))
        {
            if !self.drop_short_rows {
                let remedy = match self.keep_empty_rows {
                    true => "give it the cells that it lacks, which may be empty",
                    false => {
                        "--missing drop leaves out such rows, and --skip-footer the lines under a table"
                    }
                };
                let place = self.describe(lacking);
                return Err(format!(
                    "the row has {count} columns, not {expected}: it ends before {place}; {remedy}"
                ));
            }
            // As a row of gaps it is left out later, in step with any labels from another file.
            fields.clear();
        }
        fields.resize(expected, Field::default());
        let first = fields.iter().position(|field| !field.bytes.is_empty());
        if let Some(column) = first.filter(|&column| summaries::is_name(&fields[column].bytes)) {
            row.sign = match self.lanes[column] {
                Lane::Singles(_) | Lane::Doubles(_) => Some(Sign::AmongNumbers),
                Lane::Skip => Some(Sign::Name),
                Lane::Words(_) => None,
            };
            if row.sign == Some(Sign::AmongNumbers) {
                fields[column] = Field::default();
            }
        }
        for (column, (field, lane)) in fields.drain(..).zip(&self.lanes).enumerate() {
            let refuse =
                |problem| format!("{} in {} {problem}", show(&field.bytes), self.describe(column));
            let number = || {
                let remedy = |problem| {
                    let or_gap = if problem == NO_NUMBER {
                        self.caller.or_gap(&decode(&field.bytes))
                    } else {
                        String::new()
                    };
                    format!("{problem}{or_gap}{}", self.caller.or_categorical(column))
                };
                self.number(&field.bytes).map_err(remedy).map_err(refuse)
            };
            match *lane {
                Lane::Singles(slot) => row.singles[slot] = number()? as f32,
                Lane::Doubles(slot) => row.doubles[slot] = number()?,
                Lane::Words(slot) => row.words[slot] = field,
                Lane::Skip if !field.bytes.is_empty() && self.empty.contains(&column) => {
                    return Err(refuse(format!(
                        "stands where the rows above have nothing; remove it, or pass --drop {}",
                        column + 1
                    )));
                }
                Lane::Skip => {}
            }
        }
        Ok(true)
    }

    fn describe(&self, column: usize) -> String {
        describe(column, &self.names[column])
    }

    /// A cell of a column whose first cells are plain numbers. NaN is a gap.
    fn number(&self, bytes: &[u8]) -> Result<f64, &'static str> {
        let value = match plain_number(bytes, self.mark) {
            Some(value) => value,
            None if is_filler(&decode(bytes))
                || self.gap_words.iter().any(|word| *word == decode(bytes)) =>
            {
                f64::NAN
            }
            None => {
                let amount = amount::parse(&decode(bytes)).filter(|amount| amount.unit.is_empty());
                let amount = amount.ok_or(NO_NUMBER)?;
                let doubtful = amount.is_ambiguous() && !self.mark_given;
                let reading =
                    amount.readings[self.mark as usize].filter(|one| !(one.grouped && doubtful));
                let other_mark = "has a different decimal mark from other numbers, or a mark for \
                                  thousands; say which with --decimal point|comma";
                reading.ok_or(other_mark)?.value
            }
        };
        if (value as f32).is_infinite() { Err(NOT_FINITE) } else { Ok(value) }
    }

    fn empty_row<'t>(&self) -> Row<'t> {
        let mut row =
            Row { singles: Vec::new(), doubles: Vec::new(), words: Vec::new(), sign: None };
        for lane in &self.lanes {
            match lane {
                Lane::Singles(_) => row.singles.push(0.0),
                Lane::Doubles(_) => row.doubles.push(0.0),
                Lane::Words(_) => row.words.push(Field::default()),
                Lane::Skip => {}
            }
        }
        row
    }
}

impl Parser for Csv {
    fn parse(&self, text: &[u8], mut line: u64) -> Result<Rows, Fault> {
        let (mut row, mut fields) = (self.empty_row(), Vec::new());
        let (mut grid, mut places) =
            (Vec::with_capacity(text.len() / 4), Places::in_text(&self.file));
        let mut doubles = vec![Vec::new(); row.doubles.len()];
        let mut words = Vec::from_iter(row.words.iter().map(|_| Words::default()));
        let (mut at, mut rows, mut signs, mut empty_rows) = (0, 0, Vec::new(), 0);
        while at < text.len() {
            let (next, lines, is_data) = match self.plain_row(text, at, &mut row) {
                Some(next) => (next, 1, true),
                None => {
                    let fault = |message| Fault { at, message };
                    let next = self.dialect.split(text, at, &mut fields);
                    let next = next.ok_or_else(|| fault("a quote is not closed".into()))?;
                    let is_empty =
                        fields.len() > 1 && fields.iter().all(|field| field.bytes.is_empty());
                    let is_data = self.any_row(&mut fields, &mut row).map_err(fault)?;
                    signs.extend(row.sign.take().map(|sign| (rows, sign)));
                    empty_rows += usize::from(is_empty && !is_data);
                    (next, count_lines(&text[at..next]), is_data)
                }
            };
            if is_data {
                grid.extend_from_slice(&row.singles);
                doubles.iter_mut().zip(&row.doubles).for_each(|(lane, &value)| lane.push(value));
                words.iter_mut().zip(&row.words).for_each(|(lane, field)| field.push_to(lane));
                places.note(rows, line);
                rows += 1;
            }
            (at, line) = (next, line + lines);
        }

        let cells = |lane: &Lane| match *lane {
            Lane::Skip => Cells::Absent,
            Lane::Singles(slot) => Cells::Singles(slot),
            Lane::Doubles(slot) => Cells::Doubles(std::mem::take(&mut doubles[slot])),
            Lane::Words(slot) => Cells::Words(std::mem::take(&mut words[slot]).into()),
        };
        let columns = self.lanes.iter().map(cells).collect();
        let table = Table { rows, columns, grid, width: row.singles.len(), places };
        Ok(Rows { signs, empty_rows, ..Rows::new(rows, Features::Table(table)) })
    }

    fn whole_records(&self, text: &[u8]) -> usize {
        self.dialect.whole_records(text)
    }

    fn footer_lines(&self) -> usize {
        self.footer.lines()
    }

    fn without_footer(&self, text: &[u8], request: &Request<'_>) -> usize {
        let (len, notice) = self.footer.cut(text);
        notice.into_iter().for_each(|notice| request.listener.notice(notice));
        len
    }
}
