//! What each column of a table is for, and so how its cells are stored while they are read.

use std::borrow::Cow;

use crate::data::origins::Span;
use crate::data::read::options::LabelKind;
use crate::data::read::request::Like;
use crate::data::schema::{Reading, Schema, TableSchema};
use crate::data::table::{Encoding, Heading, Hint, Role, Wish, names_an_id};

/// What a file says of all its rows.
pub enum Contents {
    Numbers(Schema),
    Table(Plan),
}

impl Contents {
    /// The encoding that a table must follow, if it is read for a model.
    pub fn encoding<'a>(&self, like: Option<Like<'a>>) -> Option<Cow<'a, Encoding>> {
        let (Self::Table(plan), Some(like)) = (self, like) else { return None };
        let plain =
            || Encoding::of_numbers(plan.inputs.iter().map(|&j| plan.headings[j].name.clone()));
        Some(like.schema.encoding.as_ref().map_or_else(|| Cow::Owned(plain()), Cow::Borrowed))
    }
}

pub struct Plan {
    pub headings: Vec<Heading>,
    /// Whether the table has a header.
    pub named: bool,
    pub label: Option<usize>,
    pub weight: Option<usize>,
    pub carried: Carried,
    /// For a model: where the table has each of its inputs.
    pub inputs: Vec<usize>,
    /// If the label was guessed by its place: what to ask should it turn out to have gaps.
    pub question: Option<String>,
    pub mark: Hint,
    pub label_kind: LabelKind,
    /// Whether the file declares that its label holds amounts.
    pub label_is_amount: bool,
    pub reading: Reading,
    /// Whether every number is wanted in double precision.
    pub doubles: bool,
    /// The columns that the file holds as `f32`.
    pub singles: Vec<usize>,
}

/// The columns whose text goes along with the rows, whether or not they give features.
#[derive(Default)]
pub struct Carried {
    pub groups: Option<usize>,
    pub cluster: Option<usize>,
    pub copied: Vec<usize>,
}

impl Carried {
    pub fn has(&self, column: usize) -> bool {
        [self.groups, self.cluster].contains(&Some(column)) || self.copied.contains(&column)
    }
}

/// Where a column's cells go. Each but `Skip` has its position among those of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Skip,
    Singles(usize),
    Doubles(usize),
    Words(usize),
}

/// What is known of a column before its cells are looked at.
#[derive(Clone, Copy)]
enum Need {
    Nothing,
    Words,
    Singles,
    Doubles,
    Unknown,
}

impl Plan {
    /// Whether a column's cells are of any use.
    pub fn reads(&self, column: usize) -> bool {
        !matches!(self.headings[column].wish, Wish::Settled(Role::LeftOut { .. }))
    }

    fn needs(&self, like: Option<Like<'_>>) -> Vec<Need> {
        let need = |heading: &Heading| match heading.wish {
            Wish::Settled(Role::Label) if self.label_kind == LabelKind::Numbers => Need::Doubles,
            Wish::Factor | Wish::Settled(Role::Label) => Need::Words,
            Wish::Settled(Role::Weight | Role::Offset | Role::Exposure) => Need::Doubles,
            Wish::Settled(_) => Need::Nothing,
            Wish::Any | Wish::Keep if like.is_some() => Need::Singles,
            Wish::Any | Wish::Keep => Need::Unknown,
        };
        let mut needs = Vec::from_iter(self.headings.iter().map(need));
        let Some(Like { schema, .. }) = like else { return needs };
        let mut inputs = schema.encoding.iter().flat_map(Encoding::inputs);
        for (at, &column) in self.inputs.iter().enumerate() {
            let input = inputs.next();
            needs[column] = match input.map(|(field, _)| &field.role) {
                Some(Role::Number(number))
                    if number.notation.grouped || number.notation.style.is_some() =>
                {
                    Need::Words
                }
                Some(Role::Date(_) | Role::Factor(_)) => Need::Words,
                _ if self.doubles => Need::Doubles,
                _ if schema.origins.of(input.map_or(at, |input| input.1)) != 0.0 => Need::Doubles,
                _ => Need::Singles,
            };
        }
        needs
    }

    /// `first_numbers` gives the first values of a column, if they are all plain numbers or gaps.
    pub fn lanes(
        &self,
        like: Option<Like<'_>>,
        first_numbers: impl Fn(usize) -> Option<Vec<f64>>,
    ) -> Vec<Lane> {
        let mut counts = [0; 3];
        let mut next = |kind: usize| {
            counts[kind] += 1;
            [Lane::Singles, Lane::Doubles, Lane::Words][kind](counts[kind] - 1)
        };
        let lane = |(column, need): (usize, Need)| {
            let need = match need {
                _ if self.carried.has(column) => Need::Words,
                Need::Nothing | Need::Words => need,
                Need::Unknown => first_numbers(column)
                    .map_or(Need::Words, |numbers| self.need_of(column, numbers)),
                _ => first_numbers(column).map_or(Need::Words, |_| need),
            };
            match need {
                Need::Nothing => Lane::Skip,
                Need::Singles => next(0),
                Need::Doubles => next(1),
                Need::Words | Need::Unknown => next(2),
            }
        };
        self.needs(like).into_iter().enumerate().map(lane).collect()
    }

    /// Full precision is for numbers that may need an origin, or may be ids.
    fn need_of(&self, column: usize, mut numbers: Vec<f64>) -> Need {
        numbers.retain(|number| !number.is_nan());
        let Some(span) = Span::of(numbers.iter().copied()) else { return Need::Words };
        let mut may_be_id = span.whole && (column == 0 || names_an_id(&self.headings[column].name));
        if may_be_id && span.high < 1e15 {
            numbers.sort_unstable_by(f64::total_cmp);
            may_be_id = numbers.is_sorted_by(|a, b| a < b);
        }
        if self.doubles || may_be_id || span.needs_precision() {
            Need::Doubles
        } else {
            Need::Singles
        }
    }

    /// Without an encoding, each of the inputs is one feature.
    pub fn schema(&self, encoding: Option<Encoding>) -> Schema {
        let name = |column: usize| self.headings[column].name.clone();
        let is_unused = |column: &usize| match &encoding {
            _ if Some(*column) == self.label => false,
            Some(encoding) => !encoding.0[*column].role.is_input(),
            None => matches!(self.headings[*column].wish, Wish::Settled(_)),
        };
        let table = TableSchema {
            columns: self.headings.len(),
            label: self.label,
            label_name: self.label.filter(|_| self.named).map(name),
            ignored: (0..self.headings.len()).filter(is_unused).collect(),
        };
        let column_names = self.named.then(|| match &encoding {
            Some(encoding) => encoding.feature_names(),
            None => self.inputs.iter().copied().map(name).collect(),
        });
        let reading = Some(self.reading.clone());
        Schema { column_names, table: Some(table), encoding, reading, ..Schema::default() }
    }
}
