//! From a column that a person names to the features that it became.

use super::options::Column;
use crate::data::table::Encoding;
use crate::{Dataset, Error, Result};

impl Dataset<'_> {
    /// The features of some columns, by their positions from 0. A column is given as for reading: by
    /// name or number, or in a list with ranges. A name may also be that of one level, `column=level`.
    /// Outside a table, features are numbered from 1, or as LIBSVM text wrote them.
    ///
    /// # Errors
    /// If there is no such column, or it gave no feature.
    pub fn features_of(&self, columns: &[Column]) -> Result<Vec<usize>> {
        let base = self.schema.index_base.unwrap_or(1) as usize;
        let count =
            self.schema.encoding.as_ref().map_or(self.features().columns(), |own| own.0.len());
        let lookup = Lookup { encoding: self.schema.encoding.as_ref(), count, base };
        let mut features = Vec::new();
        for column in columns {
            let found = lookup.find(column).filter(|found| !found.is_empty());
            features.extend(found.ok_or_else(|| {
                Error::Invalid(format!("there is no column {column} among the features"))
            })?);
        }
        Ok(features)
    }
}

struct Lookup<'a> {
    /// Without one, each column is a feature and has no name.
    encoding: Option<&'a Encoding>,
    count: usize,
    /// The number of the first column.
    base: usize,
}

impl Lookup<'_> {
    fn find(&self, column: &Column) -> Option<Vec<usize>> {
        let fields = self.encoding.map_or(&[][..], |encoding| &encoding.0);
        let name = match column {
            Column::First => return self.at(0),
            Column::Last => return self.at(self.count - 1),
            Column::Number(number) => return self.at(number.checked_sub(self.base)?),
            Column::Name(name) => name.trim(),
        };
        let named = |same: fn(&str, &str) -> bool| fields.iter().position(|f| same(&f.name, name));
        if let Some(at) = named(|a, b| a == b).or_else(|| named(str::eq_ignore_ascii_case)) {
            return self.at(at);
        }
        if let Some(feature) = self
            .encoding
            .iter()
            .flat_map(|own| own.feature_names())
            .position(|feature| feature == name)
        {
            return Some(vec![feature]);
        }
        let parts: Vec<Column> = if name.contains(',') {
            name.split(',').filter_map(|part| part.trim().parse().ok()).collect()
        } else {
            let (from, to) = name.split_once("..")?;
            let to = to.parse().ok().filter(|&to| to < self.base + self.count)?;
            (from.parse().ok()?..=to).map(Column::Number).collect()
        };
        parts.iter().map(|part| self.find(part)).collect::<Option<Vec<_>>>().map(|all| all.concat())
    }

    fn at(&self, column: usize) -> Option<Vec<usize>> {
        let Some(Encoding(fields)) = self.encoding else {
            return (column < self.count).then(|| vec![column]);
        };
        let count = fields.get(column)?.role.features();
        let first: usize = fields[..column].iter().map(|f| f.role.features()).sum();
        Some((first..first + count).collect())
    }
}
