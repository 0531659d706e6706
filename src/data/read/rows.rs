//! Rows as they are read, before their width, classes and layout are settled.

use crate::core::ensure;
use crate::data::Layout;
use crate::data::table::{Kept, Table, Word, Words};
use crate::{Matrix, Result};

/// A column's value in each row, in full precision.
pub type Exact = Vec<f64>;

pub struct Rows {
    pub count: usize,
    pub features: Features,
    /// These two are `None` while a table still holds them. A weight of NaN is a gap.
    pub labels: Option<Words>,
    pub weights: Option<Vec<f64>>,
    /// Outside a table, the columns that may need an origin, by their index as it was written.
    pub exact: Vec<(usize, Exact)>,
    /// Whether the file holds its features in a type that `f32` has room for.
    pub is_single: bool,
    /// The rows that are named like totals in a cell that is not kept as text.
    pub signs: Vec<(usize, Sign)>,
    /// Rows of bare delimiters that were passed over.
    pub empty_rows: usize,
}

/// Where a reader has met the name of a total that the table does not show.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sign {
    /// It stands where the other rows have a number, so this row is none of them.
    AmongNumbers,
    Name,
}

pub enum Features {
    /// Used as it is.
    Settled(Matrix<'static>),
    Dense {
        values: Vec<f32>,
        columns: usize,
    },
    Sparse(Sparse),
    Table(Table),
}

/// Sparse rows, with their indices as they were written.
#[derive(Default)]
pub struct Sparse {
    pub ends: Vec<u64>,
    pub indices: Vec<u32>,
    pub values: Vec<f32>,
    /// If doubles are wanted: the row, the index and the double of each value that was rounded.
    pub rounded: Vec<(u32, u32, f64)>,
    /// Whether any index is 0, and one more than the highest.
    pub has_zero: bool,
    pub span: u32,
}

impl Sparse {
    /// Ends a row whose ascending entries start at `first`, and removes its explicit zeros.
    #[inline(always)]
    pub fn end_row(&mut self, first: usize) {
        if let (Some(&lowest), Some(&highest)) = (self.indices.get(first), self.indices.last()) {
            self.has_zero |= lowest == 0;
            self.span = self.span.max(highest + 1);
        }
        if self.values[first..].contains(&0.0) {
            let mut kept = first;
            for at in first..self.values.len() {
                (self.indices[kept], self.values[kept]) = (self.indices[at], self.values[at]);
                kept += usize::from(self.values[at] != 0.0);
            }
            self.indices.truncate(kept);
            self.values.truncate(kept);
        }
        self.ends.push(self.values.len() as u64);
    }

    fn append(&mut self, other: Self) -> Result<()> {
        let len = other.values.len();
        let fits = self.values.try_reserve(len).and(self.indices.try_reserve(len));
        ensure!(fits.is_ok(), "the data do not fit in memory, after {} rows", self.ends.len());
        let first = self.ends.len() as u32;
        self.rounded.extend(other.rounded.iter().map(|&(row, index, z)| (first + row, index, z)));
        self.ends.extend(other.ends.iter().map(|end| end + self.values.len() as u64));
        self.values.extend(other.values);
        self.indices.extend(other.indices);
        self.has_zero |= other.has_zero;
        self.span = self.span.max(other.span);
        Ok(())
    }

    /// Keeps the first entries of each row, as many as `len` says. `None` removes the row.
    pub fn shorten(&mut self, len: impl Fn(usize, &[u32]) -> Option<usize>) {
        let (mut row, mut start, mut kept) = (0, 0, 0);
        self.ends.retain_mut(|end| {
            let entries = std::mem::replace(&mut start, *end as usize)..*end as usize;
            let len = len(row, &self.indices[entries.clone()]);
            let entries = entries.start..entries.start + len.unwrap_or(0);
            self.indices.copy_within(entries.clone(), kept);
            self.values.copy_within(entries.clone(), kept);
            (row, kept) = (row + 1, kept + entries.len());
            *end = kept as u64;
            len.is_some()
        });
        self.indices.truncate(kept);
        self.values.truncate(kept);
    }
}

impl Rows {
    pub fn new(count: usize, features: Features) -> Self {
        Self {
            is_single: matches!(features, Features::Settled(_)),
            count,
            features,
            labels: None,
            weights: None,
            exact: Vec::new(),
            signs: Vec::new(),
            empty_rows: 0,
        }
    }

    /// With labels given as positions in `classes`.
    pub fn with_classes(self, labels: Vec<u32>, classes: &[String]) -> Self {
        let classes = classes.iter().map(|text| Word { text, gap: false });
        Self { labels: Some(Words::from_codes(labels, classes)), ..self }
    }

    /// Adds the next rows of the same file.
    pub fn append(&mut self, other: Self) -> Result<()> {
        match (&mut self.features, other.features) {
            (Features::Sparse(ours), Features::Sparse(theirs)) => ours.append(theirs)?,
            (Features::Table(ours), Features::Table(theirs)) => ours.append(theirs)?,
            _ => unreachable!("other rows come in one block"),
        }
        self.labels.iter_mut().zip(&other.labels).for_each(|(ours, theirs)| ours.append(theirs));
        self.exact.iter_mut().zip(other.exact).for_each(|(ours, theirs)| ours.1.extend(theirs.1));
        self.signs.extend(other.signs.iter().map(|&(row, sign)| (self.count + row, sign)));
        self.count += other.count;
        Ok(())
    }
}

impl Features {
    pub fn retain(&mut self, keep: &Kept) -> Result<()> {
        match self {
            _ if keep.is_all() => {}
            Self::Table(table) => table.retain(keep),
            Self::Dense { values, columns } => keep.retain(values, *columns),
            Self::Sparse(sparse) => {
                let (mut old, mut new) = (0, 0);
                sparse.rounded.retain_mut(|(row, ..)| {
                    new += (old..*row).filter(|&earlier| keep.has(earlier as usize)).count();
                    old = std::mem::replace(row, new as u32);
                    keep.has(old as usize)
                });
                sparse.shorten(|row, entries| keep.has(row).then_some(entries.len()))
            }
            // Only an array's labels can have gaps, and it is dense.
            Self::Settled(matrix) => {
                let (mut values, columns) = (matrix.values().to_vec(), matrix.columns());
                keep.retain(&mut values, columns);
                *matrix =
                    Matrix::new(values.len() / columns, columns, Layout::Dense(values.into()))?;
            }
        }
        Ok(())
    }
}
