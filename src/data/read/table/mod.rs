//! CSV and its kin. Plain rows of numbers take a fast path; any other row is split with care.

mod dialect;
mod roles;
mod survey;

use dialect::{BLANKS, Dialect, Field, is_missing};
use roles::{Role, Roles};
use survey::Survey;

use super::Request;
use super::number::{self, NOT_FINITE};
use super::raw::{Block, Contents};
use super::text::{Fault, Head, Parser, show};
use crate::data::limits;

/// Names that mark a column as the label.
const LABEL_NAMES: [&str; 4] = ["label", "target", "class", "y"];

fn describe(names: Option<&[String]>, column: usize) -> String {
    match names.map(|names| &names[column]).filter(|name| !name.is_empty()) {
        Some(name) => format!("column {} ({})", column + 1, show(name.as_bytes())),
        None => format!("column {}", column + 1),
    }
}

pub(super) struct Table {
    dialect: Dialect,
    roles: Vec<Role>,
    names: Option<Vec<String>>,
    features: usize,
    drop_missing: bool,
}

impl Table {
    /// The parser for a table, what it will give, and where in the head the data start.
    pub fn new(head: &Head, request: &Request<'_>) -> Result<(Self, Contents, usize), Fault> {
        let survey = Survey::new(head, request.options)?;
        let roles = Roles::assign(&survey, request.options, request.like)
            .map_err(|message| Fault { at: 0, message })?;
        survey
            .notices
            .iter()
            .chain(&roles.notices)
            .for_each(|notice| request.listener.notice(notice.clone()));
        let (schema, roles) = (roles.schema(), roles.list());
        let features = roles.iter().filter(|role| matches!(role, Role::Feature(_))).count();
        let (labelled, weighted) = (roles.contains(&Role::Label), roles.contains(&Role::Weight));
        let Survey { dialect, names, start, .. } = survey;
        let table =
            Self { dialect, roles, names, features, drop_missing: request.options.drop_missing };
        Ok((table, Contents { columns: Some(features), labelled, weighted, schema }, start))
    }

    /// Reads a row of bare numbers and single delimiters, and returns where the next starts. `None`
    /// leaves all but `row` untouched.
    #[inline(always)]
    fn plain_row<'t>(
        &self,
        text: &'t [u8],
        mut at: usize,
        row: &mut [f32],
    ) -> Option<(usize, Option<&'t [u8]>)> {
        let (delimiter, mut label) = (self.dialect.delimiter, None);
        for (column, role) in self.roles.iter().enumerate() {
            if column > 0 {
                (*text.get(at)? == delimiter).then(|| at += 1)?;
            }
            let rest = &text[at..];
            let word = || {
                rest.iter()
                    .take_while(|&&byte| byte != delimiter && byte > b'#' && byte.is_ascii())
                    .count()
            };
            at += match *role {
                Role::Feature(feature) => {
                    let (value, len) = number::finite_prefix(rest)?;
                    row[feature] = value;
                    len
                }
                Role::Label => {
                    label.insert(Some(&rest[..word()]).filter(|label| !is_missing(label))?).len()
                }
                Role::Ignored => Some(word()).filter(|&len| len > 0 || delimiter != BLANKS)?,
                Role::Weight => return None,
                Role::Empty => 0,
            };
        }
        match text[at..] {
            [b'\n', ..] => Some((at + 1, label)),
            [b'\r', b'\n', ..] => Some((at + 2, label)),
            _ => None,
        }
    }

    /// Reads any record into `row` and the block, and says whether it is a row of data.
    fn any_row(
        &self,
        fields: &[Field<'_>],
        row: &mut [f32],
        block: &mut Block,
    ) -> Result<bool, String> {
        let (count, expected) = (fields.len(), self.roles.len());
        let comment = |first: &Field<'_>| {
            first.starts_with(b"# ")
                || **first == *b"#"
                || first.starts_with(b"#") && count != expected
        };
        if fields.iter().all(|field| field.is_empty()) || fields.first().is_some_and(comment) {
            return Ok(false);
        }
        if fields.iter().skip(expected).any(|field| !field.is_empty()) {
            return Err(format!("the row has {count} columns, not {expected}"));
        }
        let (mut label, mut weight) = (None, None);
        for (column, &role) in self.roles.iter().enumerate() {
            let place = || describe(self.names.as_deref(), column);
            let field = fields.get(column).map_or(&[][..], |field| field);
            match role {
                Role::Ignored if column < count => {}
                Role::Empty if field.is_empty() => {}
                Role::Empty => {
                    return Err(format!(
                        "{} holds {}, but is empty above; leave it out with --drop {}",
                        place(),
                        show(field),
                        column + 1
                    ));
                }
                _ if is_missing(field) && self.drop_missing => {
                    block.dropped += 1;
                    return Ok(false);
                }
                _ if column >= count => {
                    return Err(format!(
                        "the row has {count} columns, not {expected}: it ends before {}; --missing drop leaves out such rows",
                        place()
                    ));
                }
                _ if is_missing(field) => {
                    return Err(format!(
                        "{} has no value ({}); leave out such rows with --missing drop, or the column with --drop {}",
                        place(),
                        show(field),
                        column + 1
                    ));
                }
                Role::Label => label = Some(field),
                Role::Feature(feature) => row[feature] = self.number(field, column)?,
                _ => weight = Some(self.number(field, column)?),
            }
        }
        if let Some(weight) = weight {
            if !(0.0..=limits::WEIGHT).contains(&weight) {
                return Err(format!(
                    "the weight is {weight}, but must be from 0 to {:e}",
                    limits::WEIGHT
                ));
            }
            block.weights.push(weight);
        }
        if let Some(label) = label {
            let decimal = self.dialect.decimal_comma && self.dialect.number(label).is_some();
            let with_point = |&byte: &u8| if decimal && byte == b',' { b'.' } else { byte };
            block.push_label(&Vec::from_iter(label.iter().map(with_point)), || Ok(()))?;
        }
        Ok(true)
    }

    fn number(&self, field: &[u8], column: usize) -> Result<f32, String> {
        let other = Dialect { decimal_comma: !self.dialect.decimal_comma, ..self.dialect };
        let problem = match self.dialect.number(field) {
            Some(value) if value.is_finite() => return Ok(value),
            Some(_) => NOT_FINITE.into(),
            None if other.number(field).is_some() => {
                "has a different decimal mark from other numbers, or a mark for thousands; see --decimal".into()
            }
            None => format!("is not a number; encode the column as numbers, or leave it out with --drop {}", column + 1),
        };
        Err(format!("{} in {} {problem}", show(field), describe(self.names.as_deref(), column)))
    }
}

impl Parser for Table {
    fn parse(&self, text: &[u8]) -> Result<Block, Fault> {
        let (mut block, mut row, mut fields, mut at) =
            (Block::default(), vec![0.0; self.features], Vec::new(), 0);
        block.values.reserve(text.len() / 4);
        while at < text.len() {
            let fault = |message| Fault { at, message };
            let plain =
                if self.dialect.decimal_comma { None } else { self.plain_row(text, at, &mut row) };
            let (next, is_data) = if let Some((next, label)) = plain {
                label.map(|label| block.push_label(label, || Ok(()))).transpose().map_err(fault)?;
                (next, true)
            } else {
                let next = self
                    .dialect
                    .split(text, at, &mut fields)
                    .ok_or_else(|| fault("a quote is not closed".into()))?;
                (next, self.any_row(&fields, &mut row, &mut block).map_err(fault)?)
            };
            if is_data {
                block.values.extend_from_slice(&row);
                block.rows += 1;
            }
            at = next;
        }
        Ok(block)
    }

    fn whole_records(&self, text: &[u8]) -> usize {
        self.dialect.whole_records(text)
    }
}
