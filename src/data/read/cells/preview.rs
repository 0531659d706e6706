//! The first rows of a table in any format, and how its columns are referred to.

use std::collections::HashMap;

use crate::data::read::options::Column;
use crate::data::table::{Words, describe, levels};

/// Names that mark a column as the label. The last may be a coordinate too.
pub const LABEL_NAMES: [&str; 4] = ["label", "target", "class", "y"];

/// What a format other than CSV says of its columns.
#[derive(Clone, Debug, Default)]
pub struct Declared {
    /// Whether the label is the last column, unless a name says otherwise.
    pub label_last: bool,
    pub factors: Vec<usize>,
    /// The columns that are declared to hold amounts, and not codes.
    pub amounts: Vec<usize>,
}

pub struct Preview<'a> {
    pub names: Option<&'a [String]>,
    pub columns: usize,
    pub rows: usize,
    /// Whether those are all the rows.
    pub complete: bool,
    pub cells: &'a dyn Fn(usize) -> Words,
    pub declared: &'a Declared,
}

/// A name without what tends to change when a file is saved again: case, blanks and underscores.
pub fn loose(name: &str) -> String {
    levels::key(name).to_lowercase().replace([' ', '_'], "")
}

/// Finds columns by name.
pub struct Names<'a> {
    names: &'a [String],
    by_loose_name: HashMap<String, Vec<usize>>,
}

impl<'a> Names<'a> {
    pub fn new(names: &'a [String]) -> Self {
        let mut by_loose_name = HashMap::<_, Vec<_>>::new();
        for (column, name) in names.iter().enumerate() {
            by_loose_name.entry(loose(name)).or_default().push(column);
        }
        Self { names, by_loose_name }
    }

    /// Among the columns that are `free`, those with this very name.
    pub fn exactly(&self, wanted: &str, free: impl Fn(usize) -> bool) -> Vec<usize> {
        let alike = self.by_loose_name.get(&loose(wanted)).into_iter().flatten().copied();
        alike.filter(|&column| free(column) && self.names[column] == wanted).collect()
    }

    /// As [`Self::exactly`], or else those whose name is nearest to it.
    pub fn find(&self, wanted: &str, free: impl Fn(usize) -> bool) -> Vec<usize> {
        let alike = self.by_loose_name.get(&loose(wanted)).into_iter().flatten().copied();
        let mut alike = Vec::from_iter(alike.filter(|&column| free(column)));
        let distance = |column: &usize| {
            let name = &self.names[*column];
            (name != wanted, name.to_lowercase() != wanted.to_lowercase())
        };
        let least = alike.iter().map(distance).min();
        alike.retain(|column| Some(distance(column)) == least);
        alike
    }
}

impl<'a> Preview<'a> {
    /// Empty if the column has none.
    pub fn name(&self, column: usize) -> &'a str {
        self.names.map_or("", |names| &names[column])
    }

    pub fn describe(&self, column: usize) -> String {
        describe(column, self.name(column))
    }

    /// One column. `first` and `last` are among those in `usable`.
    pub fn find(
        &self,
        column: &Column,
        names: &Names<'_>,
        usable: &[usize],
    ) -> Result<usize, String> {
        let (count, none) = (self.columns, || "the table has no columns with values".to_string());
        let name = match column {
            Column::First => return usable.first().copied().ok_or_else(none),
            Column::Last => return usable.last().copied().ok_or_else(none),
            Column::Number(number @ 1..) if *number <= count => return Ok(number - 1),
            // A year, say, may be a name.
            Column::Number(number) => &number.to_string(),
            Column::Name(name) => name,
        };
        match (&names.find(name, |_| true)[..], self.names, column) {
            ([column], ..) => Ok(*column),
            ([], _, Column::Number(_)) => {
                Err(format!("there is no column {name}: they count from 1 to {count}"))
            }
            ([], None, _) => {
                Err(format!("the table has no header, so give column {name:?} by its number"))
            }
            ([], Some(names), _) => Err(format!(
                "no column is named {name:?}; the first are {:?}",
                &names[..count.min(12)]
            )),
            _ => Err(format!("several columns are named {name:?}; give one by its number")),
        }
    }

    /// As [`Self::find`], or else the columns of a list such as `2..10,price`.
    pub fn find_all(
        &self,
        given: &Column,
        names: &Names<'_>,
        usable: &[usize],
    ) -> Result<Vec<usize>, String> {
        let one = |text: &str| {
            let Ok(column) = text.trim().parse();
            self.find(&column, names, usable)
        };
        let item = |text: &str| match (one(text), text.split_once("..")) {
            (Err(_), Some((from, to))) => match (one(from)?, one(to)?) {
                (from, to) if from <= to => Ok(Vec::from_iter(from..=to)),
                _ => Err(format!("the range {text:?} runs backwards")),
            },
            (found, _) => found.map(|column| vec![column]),
        };
        match (self.find(given, names, usable), given) {
            (Err(_), Column::Name(list)) => {
                Ok(list.split(',').map(item).collect::<Result<Vec<_>, _>>()?.concat())
            }
            (found, _) => found.map(|column| vec![column]),
        }
    }
}
