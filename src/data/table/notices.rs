//! The words in which the encoder tells what it did, and what it refuses.

use super::encoding::{Encoding, Reason, Role};
use super::notation::Flaw;
use super::rules::Caller;

/// A user's text in a message: quoted, escaped and short.
pub(crate) fn quote(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    format!("{short:?}{}", if short.len() < text.len() { "..." } else { "" })
}

/// A column by its position from 0, and its name if it has one.
pub(crate) fn describe(column: usize, name: &str) -> String {
    match name {
        "" => format!("column {}", column + 1),
        _ => format!("column {} ({})", column + 1, quote(name)),
    }
}

/// The first few items, and the number of the others.
pub(super) fn list(items: impl IntoIterator<Item = String>) -> Option<String> {
    const SHOWN: usize = 10;
    let mut items = items.into_iter();
    let shown = Vec::from_iter(items.by_ref().take(SHOWN)).join(", ");
    match items.count() {
        _ if shown.is_empty() => None,
        0 => Some(shown),
        more => Some(format!("{shown} and {more} more")),
    }
}

/// What each column became, unless all that could be features are plain numbers.
pub(super) fn summary(encoding: &Encoding, caller: Caller) -> Option<String> {
    let group = |title: &str, remark: &dyn Fn(&Role) -> Option<String>| {
        let items = encoding.0.iter().filter_map(|field| {
            remark(&field.role).map(|remark| format!("{}{remark}", quote(&field.name)))
        });
        list(items).map(|items| format!("{title}: {items}"))
    };
    let numbers = group("numbers", &|role| match role {
        Role::Number(number) => Some(number.notation.remark()),
        _ => None,
    });
    let dates = group("dates, as days", &|role| matches!(role, Role::Date(_)).then(String::new));
    let factors = group("factors", &|role| match role {
        Role::Factor(factor) => {
            Some(format!(" ({} levels)", factor.levels.len() + usize::from(factor.missing)))
        }
        _ => None,
    });
    let title = if caller == Caller::Python { "left out" } else { "left out, unless --keep" };
    let left_out = group(title, &|role| match role {
        Role::LeftOut { reason: Reason::Id } => Some(" (an id)".into()),
        Role::LeftOut { reason: Reason::RowNumbers } => Some(" (row numbers)".into()),
        Role::LeftOut { reason: Reason::Distinct } => Some(" (distinct in most rows)".into()),
        Role::LeftOut { reason: Reason::Empty } => Some(" (empty)".into()),
        _ => None,
    });
    // In a frame, text and dates become what their types say, and that needs no warning.
    let groups = match caller {
        Caller::Python => vec![left_out],
        _ if encoding.is_plain() && left_out.is_none() => return None,
        _ => vec![numbers, dates, factors, left_out],
    };
    let text = Vec::from_iter(groups.into_iter().flatten()).join("; ");
    (!text.is_empty()).then_some(text)
}

impl Caller {
    /// How to make a factor of a column, as the end of a message.
    pub(crate) fn or_categorical(self, column: usize) -> String {
        match self {
            Self::Training => format!(
                ", or pass --categorical {0} if the column holds categories, or --drop {0}",
                column + 1
            ),
            Self::Python => ", or give the column a categorical type".into(),
            Self::Predicting => String::new(),
        }
    }

    /// How to make a gap of a cell, as a part of a message.
    pub(crate) fn or_gap(self, cell: &str) -> String {
        if self == Self::Python {
            String::new()
        } else {
            format!(", or pass --na {} if it is a gap", quote(cell))
        }
    }

    /// Why a cell is refused, and the way on.
    pub(super) fn explain(self, flaw: Flaw, cell: &str, column: usize, name: &str) -> String {
        let decimal = match self {
            Self::Python => "convert the column to numbers",
            _ => "say which with --decimal point|comma",
        };
        let problem = match flaw {
            Flaw::NoNumber => {
                format!("is not a number, as the others are; correct it{}", self.or_gap(cell))
            }
            Flaw::NoDate => {
                format!("is not a date, as the others are; correct it{}", self.or_gap(cell))
            }
            Flaw::OtherMark => "has a different decimal mark from other numbers; correct it".into(),
            Flaw::OtherUnit => "is not in the unit of the other numbers; convert it".into(),
            Flaw::OtherOrder => {
                "has its day and month in another order than other dates; correct it".into()
            }
            Flaw::DoubtfulMark => format!("may have a mark for decimals or thousands; {decimal}"),
            Flaw::DoubtfulOrder => "is a date whose order of day, month and year no cell \
                                    settles; write dates as 2024-12-31"
                .into(),
        };
        let place = describe(column, name);
        format!("{} in {place} {problem}{}", quote(cell), self.or_categorical(column))
    }
}
