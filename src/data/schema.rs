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
        if self.encoding.as_ref().is_none_or(Encoding::is_plain) { 1 } else { 2 }
    }

    /// Whether this can be the schema of a model of so many features.
    pub fn suits(&self, features: usize) -> bool {
        let in_table = |table: &TableSchema| {
            table.ignored.iter().chain(&table.label).all(|&column| column < table.columns)
        };
        self.index_base.is_none_or(|base| base <= 1)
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

    /// The names of the features, where they can say more than their order does.
    pub fn feature_names(&self) -> Option<Vec<String>> {
        let encoding = self.encoding.as_ref().filter(|encoding| !encoding.is_plain());
        self.column_names.clone().or(encoding.map(Encoding::feature_names))
    }
}
