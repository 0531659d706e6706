//! What a model remembers of its training file.

use serde::{Deserialize, Serialize};

use super::origins::Origins;
use super::table::Encoding;

/// How a training file was read. The model keeps it, to read new data the same way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Schema {
    /// The index of the first feature in LIBSVM text: 0 or 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index_base: Option<u32>,
    /// The column of an array that held the labels, counted from 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label_column: Option<usize>,
    /// The names of the features, if a table had a header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column_names: Option<Vec<String>>,
    /// Where the columns of a table stood.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<TableSchema>,
    /// What they became. Without it, each feature is a column of numbers that has no gaps.
    #[serde(default, rename = "columns", skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    #[serde(default, skip_serializing_if = "Origins::is_empty")]
    pub origins: Origins,
    /// Models of format versions 1 and 2 may lack this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reading: Option<Reading>,
}

/// How a table's file was written. Other files for its model are first tried in the same way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Reading {
    /// The WHATWG name of its encoding, if that was given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub charset: Option<String>,
    /// The words that were given for gaps.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
    /// For text and workbooks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<TextLayout>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TextLayout {
    pub delimiter: char,
    /// The lines of the header, counted from 1. The first is the line after the last if there is none.
    pub header: [u64; 2],
    /// The length and the CRC-32 of the text up to the end of the header, or else of the first row. A file that
    /// starts with the same text has its header in the same lines.
    pub start: (usize, u32),
    /// The lines that were skipped at the end, as asked.
    pub footer: usize,
}

/// Columns are counted from 0. Those not named here give the features.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableSchema {
    pub columns: usize,
    pub label: Option<usize>,
    pub label_name: Option<String>,
    pub ignored: Vec<usize>,
}

impl Schema {
    /// The lowest version of the model file whose readers understand this schema.
    pub fn format_version(&self) -> u64 {
        let is_own = |reading: &Reading| reading.charset.is_some() || !reading.gaps.is_empty();
        match &self.encoding {
            _ if self.reading.as_ref().is_some_and(is_own) => 3,
            Some(encoding) if encoding.has_styles() => 3,
            _ => 1 + u64::from(!self.is_plain()),
        }
    }

    /// Whether each feature is a column of bare numbers.
    pub fn is_plain(&self) -> bool {
        self.encoding.as_ref().is_none_or(Encoding::is_plain)
    }

    /// Whether this can be the schema of a model of so many features.
    pub fn suits(&self, features: usize) -> bool {
        let in_table = |table: &TableSchema| {
            table.ignored.iter().chain(&table.label).all(|&column| column < table.columns)
        };
        self.index_base.is_none_or(|base| base <= 1)
            && self.label_column.is_none_or(|column| column <= features)
            && self.column_names.as_ref().is_none_or(|names| names.len() == features)
            && self.table.as_ref().is_none_or(in_table)
            && self.encoding.as_ref().is_none_or(|encoding| encoding.features() == features)
            && self.origins.suit(features)
    }

    /// The names of the columns that the model reads, if the training file had a header.
    pub fn input_names(&self) -> Option<Vec<&str>> {
        let names = self.column_names.as_ref()?;
        Some(match &self.encoding {
            Some(encoding) => encoding.inputs().map(|(field, _)| &field.name[..]).collect(),
            None => names.iter().map(String::as_str).collect(),
        })
    }

    /// A name for each of so many features. One that has none goes by its number, as a file has it.
    pub fn names_or_numbers(&self, features: usize) -> Vec<String> {
        let base = self.index_base.unwrap_or(1) as usize;
        let numbered = || (base..base + features).map(|j| j.to_string()).collect();
        self.feature_names()
            .or_else(|| self.encoding.as_ref().map(Encoding::feature_names))
            .unwrap_or_else(numbered)
    }

    /// The names of the features, where they can say more than their order does.
    pub fn feature_names(&self) -> Option<Vec<String>> {
        let encoding = self.encoding.as_ref().filter(|encoding| !encoding.is_plain());
        self.column_names.clone().or(encoding.map(Encoding::feature_names))
    }
}
