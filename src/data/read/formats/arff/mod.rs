//! Weka's ARFF, with dense or sparse rows.

mod dates;
mod header;

pub use self::header::{Header, recognise};
use self::header::{Kind, Token, is_skipped, list, token};
use super::{Opened, typed};
use crate::Error;
use crate::data::limits::NOT_FINITE;
use crate::data::read::bytes::blocks::Parser;
use crate::data::read::bytes::text::{Fault, Head, decode};
use crate::data::read::cells::{number, preview::Declared};
use crate::data::read::request::Request;
use crate::data::read::roles::plan::{Contents, Lane};
use crate::data::read::rows::Rows;
use crate::data::table::{Cells, Places, Table, Word, describe, quote};

/// In sparse rows of more attributes than this, a nominal `{0,1}` is a number. As a factor it would fill every row.
const WIDE: usize = 100;

struct Arff {
    file: String,
    header: Header,
    /// Without any rows: the kind of cells that each column is kept as.
    columns: Vec<Cells>,
    lanes: Vec<Lane>,
    gap_words: Vec<String>,
}

pub fn open(
    file: &str,
    head: &Head,
    header: Header,
    request: &Request<'_>,
) -> Result<Opened, Fault> {
    let (start, count) = (header.start, header.names.len());
    let lines = || head.text[start..].split_inclusive(|&byte| byte == b'\n').take(typed::PREVIEW);
    let (end, is_sparse) = (
        start + lines().map(<[u8]>::len).sum::<usize>(),
        lines().any(|line| line.trim_ascii().starts_with(b"{")),
    );
    let is_flag = |first: &str, all: &std::collections::HashSet<String>| {
        first == "0" && all.len() == 2 && all.contains("1")
    };
    let cells = |kind: &Kind| match kind {
        Kind::Numeric if is_sparse => Cells::Sparse(Vec::new()),
        Kind::Numeric => Cells::Doubles(Vec::new()),
        Kind::Nominal(first, all) if is_sparse && count > WIDE && is_flag(first, all) => {
            Cells::Sparse(Vec::new())
        }
        Kind::Date(_) => Cells::Days(Vec::new()),
        Kind::Nominal(..) | Kind::Text => Cells::Words(Box::default()),
    };
    let columns = Vec::from_iter(header.kinds.iter().map(cells));
    let is_factor = |&at: &usize| {
        matches!((&header.kinds[at], &columns[at]), (Kind::Nominal(..), Cells::Words(_)))
    };
    let declared = Declared {
        label_last: true,
        factors: (0..count).filter(is_factor).collect(),
        amounts: (0..count).filter(|&at| matches!(header.kinds[at], Kind::Numeric)).collect(),
    };
    let mut arff = Arff {
        file: file.into(),
        header,
        columns,
        lanes: Vec::new(),
        gap_words: request.gap_words(),
    };

    let mut first = arff
        .table(&head.text[start..end], 0)
        .map_err(|fault| Fault { at: start + fault.at, ..fault })?;
    // A column that most rows fill may be an id or a time stamp, and those are told from dense cells.
    for column in 0..count {
        if matches!(&first.columns[column], Cells::Sparse(entries) if 2 * entries.len() > first.rows)
        {
            first.fill_out(column);
            arff.columns[column] = Cells::Doubles(Vec::new());
        }
    }
    let (complete, no_rows) = (head.complete && end == head.text.len(), first.rows == 0);
    let (plan, lanes) = typed::plan(
        (&mut first, complete),
        (&arff.header.names, &declared),
        request,
    )
    .map_err(|message| Fault {
        at: 0,
        message: if no_rows && complete { "there are no rows of data".into() } else { message },
    })?;
    for (cells, lane) in arff.columns.iter_mut().zip(&lanes) {
        // A number that names a class or a level keeps its spelling.
        if matches!((&cells, lane), (Cells::Doubles(_) | Cells::Sparse(_), Lane::Words(_))) {
            *cells = Cells::Words(Box::default());
        }
    }
    Ok(Opened { parser: Box::new(Arff { lanes, ..arff }), contents: Contents::Table(plan), start })
}

impl Arff {
    fn table(&self, text: &[u8], first_line: u64) -> Result<Table, Fault> {
        let mut table = Table {
            columns: self.columns.clone(),
            places: Places::in_text(&self.file),
            ..Table::default()
        };
        let (mut at, mut values) = (0, Vec::new());
        let lines = Vec::from_iter(
            text.split_inclusive(|&byte| byte == b'\n').map(|bytes| (bytes.len(), decode(bytes))),
        );
        for ((len, text), line) in lines.iter().zip(first_line..) {
            if !is_skipped(text.trim()) {
                let put = |(column, value): &(usize, Token<'_>)| {
                    let refusal = |problem| {
                        format!(
                            "{} in {} {problem}",
                            quote(&value.text),
                            describe(*column, &self.header.names[*column])
                        )
                    };
                    self.fill_up(*column, &mut table);
                    self.put(*column, value, &mut table).map_err(refusal)
                };
                let read = self
                    .split(text.trim(), &mut values)
                    .and_then(|()| values.iter().try_for_each(put));
                read.map_err(|message| Fault { at, message })?;
                table.places.note(table.rows, line);
                table.rows += 1;
            }
            at += len;
        }
        (0..self.columns.len()).for_each(|column| self.fill_up(column, &mut table));
        Ok(table)
    }

    /// The values of a row, each with its column.
    fn split<'a>(&self, line: &'a str, values: &mut Vec<(usize, Token<'a>)>) -> Result<(), String> {
        let count = self.columns.len();
        let stray = |index: &str| {
            format!("the index {} is repeated, or names no attribute; correct it", quote(index))
        };
        values.clear();
        let rest = if let Some(pairs) = line.strip_prefix('{') {
            let rest = list(pairs, |text| {
                let index = token(text, b" \t")?.text;
                let column = index
                    .parse()
                    .ok()
                    .filter(|&column| column < count)
                    .ok_or_else(|| stray(&index))?;
                token(text, b",}").map(|value| values.push((column, value)))
            })?;
            values.sort_by_key(|value| value.0);
            if let Some(pair) = values.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return Err(stray(&pair[0].0.to_string()));
            }
            rest.strip_prefix('}').ok_or("the row has no closing brace; add it")?.trim_start()
        } else {
            let mut split = |ends| {
                values.clear();
                list(line, |text| token(text, ends).map(|value| values.push((values.len(), value))))
                    .map(|rest| (rest, values.len()))
            };
            // Blanks part the values only where commas and tabs give too few.
            match split(b",\t%")? {
                (rest, len) if len < count => split(b", \t%")
                    .ok()
                    .filter(|blanks| blanks.1 == count)
                    .map_or_else(|| split(b",\t%").map(|_| rest), |blanks| Ok(blanks.0))?,
                (rest, _) => rest,
            }
        };
        let is_weight =
            |(_, value): &(usize, Token<'_>)| !value.quoted && value.text.starts_with('{');
        match values.len() {
            _ if rest.starts_with(',') || values.get(count).is_some_and(is_weight) => {
                Err("a row's weight in braces is not read; make it an attribute, and pass --weight-column".into())
            }
            _ if !is_skipped(rest) => Err(format!("{} follows a value without a comma; add one", quote(rest))),
            len if len != count && !line.starts_with('{') => Err(format!("the row has {len} values, not {count}; write ? for any that it lacks")),
            _ => Ok(()),
        }
    }

    /// Gives a column the cells that sparse rows have left out so far.
    fn fill_up(&self, column: usize, table: &mut Table) {
        match &mut table.columns[column] {
            Cells::Doubles(values) => values.resize(table.rows, 0.0),
            Cells::Days(days) => days.resize(table.rows, f64::NAN),
            Cells::Words(words) if words.codes.len() < table.rows => {
                let code = words.code(match &self.header.kinds[column] {
                    Kind::Numeric => Word::of_text("0"),
                    Kind::Nominal(first, _) => Word::of_text(first),
                    Kind::Date(_) | Kind::Text => Word::GAP,
                });
                words.codes.resize(table.rows, code);
            }
            _ => {}
        }
    }

    /// Adds the next row's cell to a column. The error says what is wrong with it.
    fn put(
        &self,
        column: usize,
        Token { text, quoted }: &Token<'_>,
        table: &mut Table,
    ) -> Result<(), String> {
        let is_gap = !quoted && text == "?" || self.gap_words.iter().any(|word| word == text);
        let or_gap = || format!("correct it, or pass --na {} if it is a gap", quote(text));
        let value = match &self.header.kinds[column] {
            _ if is_gap => f64::NAN,
            Kind::Numeric => number::double(text.as_bytes())
                .ok_or_else(|| format!("is not a number; {}", or_gap()))?,
            Kind::Date(format) => format.days(text).ok_or_else(|| {
                format!("is no date of the form {}; {}", quote(&format.declared), or_gap())
            })?,
            Kind::Nominal(_, all) if !all.contains(&**text) => {
                return Err(format!("is not one of its declared values; {}", or_gap()));
            }
            Kind::Nominal(..) | Kind::Text => f64::from(text == "1"),
        };
        match &mut table.columns[column] {
            Cells::Words(words) => words.push(if is_gap { Word::GAP } else { Word::of_text(text) }),
            Cells::Doubles(values) | Cells::Days(values) => values.push(value),
            Cells::Sparse(_) if (value as f32).is_infinite() => return Err(NOT_FINITE.into()),
            Cells::Sparse(entries) if value != 0.0 => entries.push((table.rows, value)),
            _ => {}
        }
        Ok(())
    }
}

impl Parser for Arff {
    fn parse(&self, text: &[u8], line: u64) -> Result<Rows, Fault> {
        typed::arrange(self.table(text, line)?, &self.lanes, &self.header.names).map_err(|error| {
            match error {
                Error::Format { line: Some(own), message, .. } => {
                    let before =
                        text.split_inclusive(|&byte| byte == b'\n').take((own - line) as usize);
                    Fault { at: before.map(<[u8]>::len).sum(), message }
                }
                error => Fault { at: 0, message: error.to_string() },
            }
        })
    }
}
