//! Finds a table's header, and passes over titles, comments and a row of units.
//!
//! A record is judged by the rows further down: a header has words where they have numbers, and
//! words that they do not repeat.

mod numbers;
mod stacked;

use std::collections::HashSet;
use std::ops::Range;

use crate::data::read::bytes::text::{Fault, decode, show};
use crate::data::read::cells::dialect::{BLANKS, Dialect, Field, Record};
use crate::data::read::cells::number;
use crate::data::read::cells::preview::{LABEL_NAMES, loose};
use crate::data::read::options::Column;
use crate::data::read::request::Request;
use crate::data::table::levels::Finder;
use crate::data::table::{Role, amount, date, is_filler};

/// The rows that a record is compared with.
const LATER: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Gap,
    Number,
    Measure,
    Date,
    Word,
}

fn kind(field: &Field<'_>) -> Kind {
    if number::whole(&field.bytes).is_some_and(f32::is_finite) {
        return Kind::Number;
    }
    let text = decode(&field.bytes);
    match amount::parse(&text) {
        _ if is_filler(&text) => Kind::Gap,
        Some(amount) if amount::is_measure(&amount.unit) => Kind::Measure,
        Some(_) => Kind::Number,
        None if date::parse(&text).is_some() => Kind::Date,
        None => Kind::Word,
    }
}

/// How the cells of a record compare with their columns.
#[derive(Default)]
struct Evidence {
    /// In columns of numbers or dates: cells of that kind, words, and gaps.
    values: usize,
    words: usize,
    gaps: usize,
    /// In columns of words: cells that other rows have too, and cells that are new to a column whose
    /// words repeat.
    repeated: usize,
    novel: usize,
    /// Cells that are names which the caller expects.
    expected: usize,
}

pub struct Header {
    pub names: Option<Vec<String>>,
    /// The records that it takes up, which may be none. The data follow.
    pub rows: Range<usize>,
    pub notices: Vec<String>,
}

/// What is known of a header beforehand.
pub enum Known {
    /// Whether there is one, if that was said.
    Presence(Option<bool>),
    /// It starts with the first record.
    First,
    Records(Range<usize>),
}

pub struct Judge<'a> {
    records: &'a [Record<'a>],
    columns: usize,
    dialect: Dialect,
    request: &'a Request<'a>,
    later: Vec<&'a Record<'a>>,
    /// The commonest kind of value in each column.
    kinds: Vec<Kind>,
    /// In their loose form: the names of a model's inputs, and those that a label may have.
    inputs: HashSet<String>,
    labels: HashSet<String>,
}

impl<'a> Judge<'a> {
    pub fn new(
        records: &'a [Record<'a>],
        columns: usize,
        dialect: Dialect,
        request: &'a Request<'a>,
    ) -> Self {
        let full = |record: &&Record<'_>| record.fields.len() == columns;
        let later = Vec::from_iter(records[records.len() / 2..].iter().filter(full).take(LATER));
        let commonest = |column: usize| {
            let kinds = Vec::from_iter(later.iter().map(|record| kind(&record.fields[column])));
            let count = |wanted: &Kind| kinds.iter().filter(|kind| *kind == wanted).count();
            let most =
                [Kind::Date, Kind::Measure, Kind::Number, Kind::Word].into_iter().max_by_key(count);
            most.filter(|kind| count(kind) > 0).unwrap_or(Kind::Gap)
        };
        let kinds = (0..columns).map(commonest).collect();
        let schema = request.like.map(|like| like.schema);
        let inputs = schema.and_then(|schema| schema.input_names()).unwrap_or_default();
        let given = match &request.options.label {
            Some(Column::Name(name)) => Some(&name[..]),
            _ => None,
        };
        let labels = LABEL_NAMES[..3].iter().copied().chain(given).map(loose).collect();
        let inputs = inputs.into_iter().map(loose).collect();
        Self { records, columns, dialect, request, later, kinds, inputs, labels }
    }

    pub fn numeric_columns(&self) -> Vec<bool> {
        self.kinds.iter().map(|&kind| kind == Kind::Number).collect()
    }

    pub fn find(&self, known: Known) -> Result<Header, Fault> {
        let (mut notices, first_full) =
            (Vec::new(), (0..self.records.len()).find(|&at| self.is_full(at)));
        let rows = match known {
            Known::Records(rows) => {
                return Ok(Header { names: self.names(&rows, &mut Vec::new()), rows, notices });
            }
            Known::First if self.aligned(0).is_none() => return Err(self.mismatch(0)),
            Known::First => self.rows_from(0),
            Known::Presence(given) => {
                match first_full.filter(|&at| {
                    given.unwrap_or_else(|| self.is_header(at) || self.has_choices(at))
                }) {
                    Some(at) => {
                        let is_doubtful =
                            |own: Evidence| own.expected == 0 && (own.values > 0 || own.words == 0);
                        if given.is_none() && self.evidence(at).is_some_and(is_doubtful) {
                            notices.push("the first row was taken for a header; --header no reads it as data".into());
                        }
                        self.rows_from(if self.has_row_above(at) { at - 1 } else { at })
                    }
                    None => {
                        if given.is_none()
                            && first_full.is_some_and(|at| self.counts_from(at, 1.0, 4))
                        {
                            let notice = "the first row counts the columns, but was read as data; \
                                      --header yes takes it for a header";
                            notices.push(notice.into());
                        }
                        self.first_row(first_full, given).map(|first| first..first)?
                    }
                }
            }
        };
        if let Some(title) = self.records[..rows.start].iter().find(|record| !record.has_hash()) {
            let text = opening(title);
            notices.insert(0, format!("the text above the table was skipped, from {text}; --header-row names the header's line"));
        }
        Ok(Header { names: self.names(&rows, &mut notices), rows, notices })
    }

    fn mismatch(&self, at: usize) -> Fault {
        let Record { at, fields, .. } = &self.records[at];
        let (own, columns) = (fields.len(), self.columns);
        let message = format!(
            "the header has {own} columns, but the rows have {columns}; --header no skips it"
        );
        Fault { at: *at, message }
    }

    /// The fields of a record as they stand above the columns, if it has about as many.
    fn aligned(&self, at: usize) -> Option<Vec<Field<'a>>> {
        let (record, mut fields) = (&self.records[at], self.records[at].fields.clone());
        // NumPy starts a header with a #.
        if record.has_hash() && self.dialect.delimiter == BLANKS && *fields[0].bytes == *b"#" {
            fields.remove(0);
        } else if let Some(name) = fields[0].bytes.strip_prefix(b"# ").filter(|_| record.has_hash())
        {
            fields[0].bytes = name.to_vec().into();
        }
        while fields.len() > self.columns && fields.pop_if(|last| last.bytes.is_empty()).is_some() {
        }
        // R leaves the column of row names out of the header.
        if fields.len() + 1 == self.columns && fields.len() > 1 && !record.has_hash() {
            let trailing = self.kinds[self.columns - 1] == Kind::Gap
                && self.later.iter().all(|row| row.fields[self.columns - 1].bytes.is_empty());
            let first = Vec::from_iter(self.later.iter().map(|row| &row.fields[0].bytes));
            let row_names = first.iter().collect::<HashSet<_>>().len() == first.len()
                && first.iter().all(|name| number::double(name).is_none_or(|n| n.fract() == 0.0));
            (trailing || row_names).then_some(())?;
            fields.insert(if trailing { fields.len() } else { 0 }, Field::default());
        }
        (fields.len() == self.columns).then_some(fields)
    }

    fn evidence(&self, at: usize) -> Option<Evidence> {
        let mut evidence = Evidence::default();
        let below = || {
            let full = |record: &&Record<'_>| record.fields.len() == self.columns;
            self.records[at + 1..].iter().filter(full)
        };
        for (column, field) in self.aligned(at)?.iter().enumerate() {
            let cells = || below().map(|record| &record.fields[column].bytes);
            let repeated = || cells().any(|cell| *cell == field.bytes);
            let own = kind(field);
            match (self.kinds[column], own) {
                (Kind::Gap, _) | (Kind::Word, Kind::Gap) => {}
                (Kind::Word, _) if repeated() => evidence.repeated += 1,
                (Kind::Word, _) => {
                    let sample = Vec::from_iter(cells().take(LATER));
                    let distinct = sample.iter().collect::<HashSet<_>>().len();
                    evidence.novel += usize::from(2 * distinct <= sample.len() && distinct > 0);
                }
                (_, Kind::Gap) => evidence.gaps += 1,
                (usual, _) if usual == own => evidence.values += 1,
                _ => evidence.words += 1,
            }
            let name = loose(&decode(&field.bytes));
            let expected = self.labels.contains(&name) || self.inputs.contains(&name);
            evidence.expected += usize::from(expected && own == Kind::Word && !repeated());
        }
        Some(evidence)
    }

    /// Whether a record is wide and filled enough to be the header, or a row like most.
    fn is_full(&self, at: usize) -> bool {
        let record = &self.records[at];
        let is_row =
            |at| self.evidence(at).is_some_and(|e| e.words == 0 && e.values + e.repeated > 0);
        let wide = 2 * record.filled() > self.columns && self.aligned(at).is_some();
        match wide {
            // A comment counts as a header right above the rows, and as a row if its `#` starts a word.
            true if record.has_hash() => match is_row(at) {
                true => self.kinds[0] == Kind::Word && record.fields.len() == self.columns,
                false => is_row((at + 1).min(self.records.len() - 1)),
            },
            // A title may happen to have one field less than the rows.
            true if record.fields.len() < self.columns => {
                at + 1 < self.records.len() && !self.is_header(at + 1)
            }
            wide => wide,
        }
    }

    fn is_header(&self, at: usize) -> bool {
        let (Some(fields), Some(evidence)) = (self.aligned(at), self.evidence(at)) else {
            return false;
        };
        let Evidence { values, words, gaps, repeated, novel, expected } = evidence;
        let names = HashSet::from_iter(fields.iter().map(|field| loose(&decode(&field.bytes))));
        if !self.inputs.is_empty() && self.inputs.is_subset(&names) {
            return true;
        }
        match (values, words) {
            _ if expected > 0 && expected >= repeated => true,
            (0, 1) => repeated <= novel,
            (0, 2..) => true,
            (0, 0) if gaps > 0 || self.has_known_level(&fields) => false,
            (0, 0) => novel > repeated || repeated == 0 && names.len() == fields.len(),
            _ => words > values || self.numbers_are_names(at, &fields, words + novel > repeated),
        }
    }

    /// Whether any cell is a level that the model knows.
    fn has_known_level(&self, fields: &[Field<'_>]) -> bool {
        let encoding = self.request.like.and_then(|like| like.schema.encoding.as_ref());
        encoding.iter().flat_map(|encoding| &encoding.0).any(|field| {
            let Role::Factor(factor) = &field.role else { return false };
            let finder = Finder::new(&factor.levels, factor.exact);
            fields.iter().any(|field| finder.find(&decode(&field.bytes)).is_some())
        })
    }

    /// The first record of a table that has no header. A short row is one, and is refused later.
    fn first_row(&self, first_full: Option<usize>, given: Option<bool>) -> Result<usize, Fault> {
        let end = first_full.unwrap_or(self.records.len());
        for (at, record) in self.records[..end].iter().enumerate().filter(|(_, r)| !r.has_hash()) {
            let (len, filled) = (record.fields.len(), record.filled());
            let numbers = record.fields.iter().filter(|field| kind(field) == Kind::Number).count();
            let is_row = match self.evidence(at).filter(|_| len == self.columns) {
                Some(evidence) => evidence.words == 0 && evidence.values + evidence.repeated > 0,
                None => {
                    2 * numbers > filled
                        || numbers > 0
                            && kind(&record.fields[0]) == self.kinds[0]
                            && len > 2
                            && 2 * len > self.columns
                            && self.dialect.delimiter != BLANKS
                }
            };
            if is_row {
                return Ok(at);
            }
            let meant_as_header = at + 1 == end && filled > 1 && 2 * filled > self.columns;
            if meant_as_header && given != Some(false) && self.dialect.delimiter != BLANKS {
                return Err(self.mismatch(at));
            }
        }
        Ok(end)
    }
}

/// The first text of a record, for a message.
fn opening(record: &Record<'_>) -> String {
    show(
        record
            .fields
            .iter()
            .find(|field| !field.bytes.is_empty())
            .map_or(&[], |field| &field.bytes),
    )
}
