//! What a reader cannot tell from the file.

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::data::table::{Baseline, Gaps};

/// How to read a data file. By default, everything is told from the content, and what is ambiguous
/// is refused.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The column of a table that holds the labels.
    pub label: Option<Column>,
    /// A file with one label per row: `.npy`, IDX or text.
    pub labels_file: Option<PathBuf>,
    /// What the labels are.
    pub label_kind: LabelKind,
    /// The column of a table that is added to the score. A model remembers it.
    pub offset: Option<Column>,
    /// The same for a column whose logarithm is added.
    pub exposure: Option<Column>,
    /// The column of a table that holds row weights.
    pub weight: Option<Column>,
    /// A file with one weight per row: `.npy` or text.
    pub weights_file: Option<PathBuf>,
    /// The column of a table that names each row's [group](crate::Dataset::with_groups). It is no feature.
    pub groups: Option<Column>,
    /// The column of a table that names each row's [cluster](crate::Dataset::with_clusters). It is no feature.
    pub cluster: Option<Column>,
    /// Columns of a table to leave out.
    pub drop: Vec<Column>,
    /// Columns of a table that become factors, whatever they hold.
    pub categorical: Vec<Column>,
    /// Columns of a table to keep though they look like ids.
    pub keep: Vec<Column>,
    /// Whether levels and labels that differ only in case stay apart.
    pub exact_text: bool,
    /// Which factors have no feature for their first level.
    pub baseline: Baseline,
    /// Whether to leave out the rows of a table that have a missing value, rather than fill it.
    pub drop_missing: bool,
    /// Whether to refuse a missing value, rather than fill it. `drop_missing` wins over this.
    pub refuse_missing: bool,
    /// Whether a table has a header.
    pub header: Option<bool>,
    /// The line of a table's header, counted from 1. All above it is skipped.
    pub header_row: Option<u64>,
    /// The lines to skip at the end of a table.
    pub skip_footer: usize,
    /// More words that stand for a gap in a table, such as `-999` or `unknown`. A model remembers them.
    pub na: Vec<String>,
    /// The encoding of text, by its WHATWG name, such as `windows-1251`. A model remembers it.
    pub encoding: Option<String>,
    /// Whether the numbers of a table have a decimal comma.
    pub decimal_comma: Option<bool>,
    /// The character between the cells of a table. A space stands for any run of blanks.
    pub delimiter: Option<char>,
    /// The sheet of a workbook, by its name or its number from 1.
    pub sheet: Option<String>,
    /// The index of the first feature in LIBSVM text: 0 or 1.
    pub index_base: Option<u32>,
    /// Whether to keep the features in double precision from the start. Otherwise the file is read
    /// again if they are needed.
    pub double_precision: bool,
}

/// What the labels of a file are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LabelKind {
    /// The names of classes.
    #[default]
    Classes,
    /// Real targets.
    Numbers,
    /// Real targets if they are over 20 distinct numbers that do not look like codes, and else classes. The
    /// declaration of an ARFF file decides.
    Either,
}

impl ReadOptions {
    pub(super) fn gaps(&self) -> Gaps {
        match (self.drop_missing, self.refuse_missing) {
            (true, _) => Gaps::Drop,
            (false, true) => Gaps::Refuse,
            (false, false) => Gaps::Impute,
        }
    }

    /// Whether any option is one that only a table can follow.
    pub(super) fn picks_columns(&self) -> bool {
        [&self.weight, &self.offset, &self.exposure, &self.groups, &self.cluster]
            .iter()
            .any(|column| column.is_some())
            || [&self.drop, &self.categorical, &self.keep].iter().any(|list| !list.is_empty())
    }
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
    /// By its name in the header. Where several columns can be given and none has this name, it may
    /// be a list with ranges, such as `2..10,price`.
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

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::First => f.write_str("first"),
            Self::Last => f.write_str("last"),
            Self::Number(number) => write!(f, "{number}"),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}
