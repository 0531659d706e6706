//! What a reader cannot tell from the file.

use std::convert::Infallible;
use std::path::PathBuf;
use std::str::FromStr;

/// How to read a data file. By default, everything is told from the content, and what is ambiguous
/// is refused.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The column of a table that holds the labels.
    pub label: Option<Column>,
    /// A file with one label per row: `.npy`, IDX or text.
    pub labels_file: Option<PathBuf>,
    /// The column of a table that holds row weights.
    pub weight: Option<Column>,
    /// A file with one weight per row: `.npy` or text.
    pub weights_file: Option<PathBuf>,
    /// Columns of a table to leave out.
    pub drop: Vec<Column>,
    /// Whether to leave out the rows of a table that have a missing value, rather than refuse them.
    pub drop_missing: bool,
    /// Whether a table has a header.
    pub header: Option<bool>,
    /// Whether the numbers of a table have a decimal comma.
    pub decimal_comma: Option<bool>,
}

/// A column of a table. It parses from `first`, `last`, a number or a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Column {
    /// The first, after any unnamed column of row numbers.
    First,
    /// The last.
    Last,
    /// By position, counted from 1.
    Number(usize),
    /// By its name in the header.
    Name(String),
}

impl FromStr for Column {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text {
            "first" => Self::First,
            "last" => Self::Last,
            _ => text.parse().map_or_else(|_| Self::Name(text.into()), Self::Number),
        })
    }
}
