//! Tells a table's dialect and header from its first records.

use std::collections::BTreeMap;

use super::LABEL_NAMES;
use super::dialect::{BLANKS, Dialect, Field, is_missing};
use crate::data::read::ReadOptions;
use crate::data::read::text::{Fault, Head, decode, line_end, show};

/// The fields looked at to choose a delimiter, and to learn about the columns.
const FEW: usize = 2000;
const MANY: usize = 100_000;

pub(super) struct Record<'a> {
    /// Its position in the head.
    pub at: usize,
    pub fields: Vec<Field<'a>>,
}

pub(super) struct Survey<'a> {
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

/// The first records that are not empty: at least ten, and about `fields` fields.
fn records(text: &[u8], mut at: usize, dialect: Dialect, fields: usize) -> (Vec<Record<'_>>, bool) {
    let (mut records, mut seen) = (Vec::new(), 0);
    while at < text.len() && (seen < fields || records.len() < 10) {
        let mut fields = Vec::new();
        let Some(next) = dialect.split(text, at, &mut fields) else { break };
        if fields.iter().any(|field| !field.is_empty()) {
            seen += fields.len();
            records.push(Record { at, fields });
        }
        at = next;
    }
    (records, at == text.len())
}

fn is_number(dialect: Dialect, field: &[u8]) -> bool {
    [false, true]
        .into_iter()
        .any(|decimal_comma| Dialect { decimal_comma, ..dialect }.number(field).is_some())
}

/// The delimiter that uncovers the most numbers per record; of equals, the first in this list.
fn delimiter(text: &[u8]) -> u8 {
    let score = |&delimiter: &u8| {
        let dialect = Dialect { delimiter, decimal_comma: false };
        let records = records(text, 0, dialect, FEW).0;
        let split = records.iter().take(10 + FEW / 100).filter(|record| record.fields.len() > 1);
        split.flat_map(|record| &record.fields).filter(|field| is_number(dialect, field)).count()
            * 1000
            / records.len().clamp(1, 10 + FEW / 100)
    };
    [b'\t', b';', b',', b'|', BLANKS].into_iter().rev().max_by_key(score).unwrap_or(b',')
}

impl<'a> Survey<'a> {
    pub fn new(head: &'a Head, options: &ReadOptions) -> Result<Self, Fault> {
        let text = &head.text[..];
        // Excel names the delimiter in a first line of its own.
        let (delimiter, first) = match text[..line_end(text, 0)].trim_ascii_end() {
            [b's', b'e', b'p', b'=', delimiter] => {
                (*delimiter, text.len().min(line_end(text, 0) + 1))
            }
            _ => (delimiter(text), 0),
        };
        let dialect = Dialect { delimiter, decimal_comma: false };
        let (mut records, complete) = records(text, first, dialect, MANY);
        let mut widths = BTreeMap::new();
        for (at, record) in records
            .iter()
            .enumerate()
            .filter(|(_, record)| record.fields.iter().any(|f| is_number(dialect, f)))
        {
            widths.entry(record.fields.len()).or_insert((0, std::cmp::Reverse(at))).0 += 1;
        }
        let Some((columns, _)) = widths.into_iter().max_by_key(|&(_, count)| count) else {
            let message = if records.is_empty() && complete {
                "the file is empty"
            } else {
                "there are no rows of numbers"
            };
            return Err(Fault { at: 0, message: message.into() });
        };

        let mut survey = Self {
            dialect,
            columns,
            names: None,
            start: first,
            records: vec![],
            complete: complete && head.complete,
            notices: vec![],
        };
        let data = survey.find_header(&records, options.header)?;
        survey.start = records.get(data).map_or(text.len(), |record| record.at);
        records.drain(..data);
        records.retain(|record| record.fields.len() == survey.columns);
        survey.records = records;
        survey.dialect.decimal_comma =
            options.decimal_comma.map_or_else(|| survey.has_decimal_commas(), Ok)?;
        Ok(survey)
    }

    /// Passes over any title, takes the header if there is one, and returns the first data record.
    fn find_header(&mut self, records: &[Record<'_>], given: Option<bool>) -> Result<usize, Fault> {
        let (dialect, columns) = (self.dialect, self.columns);
        let later: Vec<_> = records[records.len() / 2..]
            .iter()
            .filter(|record| record.fields.len() == columns)
            .take(50)
            .collect();
        let numeric: Vec<bool> = (0..columns)
            .map(|j| {
                2 * later.iter().filter(|record| is_number(dialect, &record.fields[j])).count()
                    > later.len()
            })
            .collect();
        for (at, Record { fields, at: position }) in records.iter().enumerate() {
            let filled = fields.iter().filter(|field| !field.is_empty()).count();
            let numbers: Vec<f32> =
                fields.iter().filter_map(|field| dialect.number(field)).collect();
            let values = fields
                .iter()
                .filter(|field| is_number(dialect, field) || !field.is_empty() && is_missing(field))
                .count();
            let words = fields
                .iter()
                .zip(&numeric)
                .filter(|(field, numeric)| {
                    **numeric && !is_missing(field) && !is_number(dialect, field)
                })
                .count();
            let comment = fields[0].starts_with(b"#") && !is_missing(&fields[0]);
            // pandas numbers the columns that have no name, and years are names too.
            let counts =
                numbers.len() >= 2 && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1.0);
            let plain = fields.iter().all(|field| !field.contains(&b'.'));
            let numbered = counts
                && plain
                && (words > 0
                    || numbers[0] == 0.0
                        && records.len() > 1
                        && (numbers.len() > 3
                            || numbers.len() == 3
                                && later.iter().any(|record| {
                                    record.fields.iter().any(|field| field.contains(&b'.'))
                                })));
            let names_label = fields.iter().any(|field| {
                LABEL_NAMES
                    .iter()
                    .any(|name| name.len() > 1 && name.as_bytes().eq_ignore_ascii_case(field))
            });
            let is_header = given.unwrap_or(values == 0 || numbered || words > 0 && names_label);

            // R leaves the column of row names out of the header, and NumPy starts it with a #.
            let mut names: Vec<String> = fields.iter().map(|field| decode(field).into()).collect();
            if comment && dialect.delimiter == BLANKS && names[0] == "#" {
                names.remove(0);
            } else if let Some(name) = names[0].strip_prefix("# ") {
                names[0] = name.into();
            }
            let next_is_data = records
                .get(at + 1)
                .is_some_and(|next| next.fields.iter().any(|field| is_number(dialect, field)));
            let wide = names.len() == columns
                || names.len() + 1 == columns && next_is_data && !comment && names.len() > 1;
            if is_header
                && wide
                && 2 * filled > names.len().min(2 * filled).max(columns - 1)
                && (!comment || next_is_data)
            {
                if names.len() < columns {
                    let trailing = later.iter().all(|record| record.fields[columns - 1].is_empty());
                    names.insert(if trailing { names.len() } else { 0 }, String::new());
                }
                if given.is_none() && values > 0 {
                    self.notices.push(
                        "the first row was taken for a header; --header no reads it as data".into(),
                    );
                }
                self.names = Some(names);
                return Ok(at + 1);
            }
            if !comment
                && (2 * values >= filled.max(1) && words == 0
                    || fields.len() == columns && values > 0 && 2 * filled > columns)
            {
                return Ok(at);
            }
            if values > 0 && is_header && given.is_none() && !comment && fields.len() > 2 {
                return Err(Fault {
                    at: *position,
                    message: format!(
                        "the header has {} columns, but the rows have {columns}",
                        fields.len()
                    ),
                });
            }
            if !comment && self.notices.is_empty() {
                self.notices.push(format!(
                    "the text above the table was skipped, from {}",
                    show(&fields[0])
                ));
            }
        }
        Ok(records.len())
    }

    fn has_decimal_commas(&self) -> Result<bool, Fault> {
        let comma = Dialect { decimal_comma: true, ..self.dialect };
        let fields = || {
            self.records
                .iter()
                .flat_map(|record| record.fields.iter().map(|field| (record.at, field)))
        };
        let mut with_comma = fields()
            .filter(|(_, field)| field.contains(&b',') && comma.number(field).is_some())
            .peekable();
        let Some(&(at, example)) = with_comma.peek() else { return Ok(false) };
        let could_be_thousands = |field: &[u8]| {
            let digits = field.strip_prefix(b"-").unwrap_or(field);
            matches!(digits, [b'1'..=b'9', .., b',', _, _, _] if digits.len() <= 7)
        };
        if self.dialect.delimiter != b';' && with_comma.all(|(_, field)| could_be_thousands(field))
        {
            let message = format!(
                "the comma in {} may mark decimals or thousands; pass --decimal comma, or save the numbers without separators",
                show(example)
            );
            return Err(Fault { at, message });
        }
        Ok(true)
    }
}
