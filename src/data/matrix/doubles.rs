//! The features as they were given, where a matrix stores them rounded to `f32`.
//!
//! Most fits never need them, so they are fetched on demand: from the caller's array, or by reading
//! the file again.

use std::panic::RefUnwindSafe;
use std::sync::{Arc, OnceLock};

use super::Layout;
use crate::core::ensure;
use crate::data::Buffer;
use crate::data::origins::{Origins, Span};
use crate::{Matrix, Result};

/// The double behind each stored value of a matrix, less the origin of its column.
#[derive(Clone, Default)]
pub(crate) struct Doubles<'a> {
    /// `None` if the stored values are the numbers themselves.
    source: Option<Source<'a>>,
    /// What the source gave. Matrices that differ only in their `changes` share it.
    fetched: Arc<OnceLock<Vec<f64>>>,
    /// Positions among the values that were replaced since, with their new doubles.
    changes: Arc<Vec<(usize, f64)>>,
    changed: Arc<OnceLock<Vec<f64>>>,
    /// The ascending columns whose own type is `f32`, or `None` for all.
    singles: Option<Arc<[usize]>>,
}

#[derive(Clone)]
pub(crate) enum Source<'a> {
    Ready(Buffer<'a, f64>),
    /// A caller's values with their origins still in them, in the matrix's order or else dense and
    /// column after column.
    Given {
        values: &'a [f64],
        by_column: bool,
    },
    #[cfg_attr(not(feature = "io"), allow(dead_code))]
    File(Arc<dyn Recall>),
}

/// Reads the values of a matrix with all their digits, less their origins.
pub(crate) struct Exact<'m> {
    matrix: &'m Matrix<'m>,
    /// `None` if the stored values are exact.
    values: Option<&'m [f64]>,
    by_column: bool,
    /// Those of all the columns, if they are still to be taken off.
    origins: Vec<f64>,
}

impl Exact<'_> {
    /// The entry at a place among those of a row.
    #[inline(always)]
    pub fn entry(&self, row: usize, at: usize) -> f64 {
        let mut value = [0.0];
        self.copy(row, at, &mut value);
        value[0]
    }

    /// Fills `out` with the entries of a row from the `first` on.
    #[inline(always)]
    pub fn copy(&self, row: usize, first: usize, out: &mut [f64]) {
        let (matrix, start) = (self.matrix, self.matrix.offset(row) + first);
        match self.values {
            None => {
                out.iter_mut().zip(&matrix.values()[start..]).for_each(|(out, &z)| *out = z.into())
            }
            Some(values) if self.by_column => {
                (first..)
                    .zip(&mut *out)
                    .for_each(|(j, out)| *out = values[j * matrix.rows() + row]);
            }
            Some(values) => out.copy_from_slice(&values[start..][..out.len()]),
        }
        match (&self.origins[..], matrix.row(row).indices) {
            ([], _) => {}
            (origins, None) => {
                out.iter_mut().zip(&origins[first..]).for_each(|(out, origin)| *out -= origin)
            }
            (origins, Some(indices)) => out
                .iter_mut()
                .zip(&indices[first..])
                .for_each(|(out, &j)| *out -= origins[j as usize]),
        }
    }
}

/// A way to get the doubles of a matrix again.
pub(crate) trait Recall: Send + Sync + RefUnwindSafe {
    fn doubles(&self) -> Result<Vec<f64>>;
}

impl Doubles<'_> {
    /// The same after some of the matrix's values were replaced.
    pub fn with_changes(&self, changes: &[(usize, f64)]) -> Self {
        let changes = [&self.changes[..], changes].concat().into();
        Self { changes, changed: Arc::default(), ..self.clone() }
    }
}

impl Matrix<'_> {
    /// As [`Self::dense`], from values in double precision. A fit is to these numbers, unless it is
    /// given a narrower [`Storage`](crate::Storage) by name.
    ///
    /// # Errors
    /// As [`Self::dense`].
    pub fn dense_f64(mut values: Vec<f64>, columns: usize) -> Result<Self> {
        ensure!(columns > 0, "a matrix needs at least one column");
        let origin = |j: usize| {
            Some((j, Span::of(values.iter().skip(j).step_by(columns).copied())?.origin()?))
        };
        let origins = Origins((0..columns.min(values.len())).filter_map(origin).collect());
        for &(j, origin) in &origins.0 {
            values.iter_mut().skip(j).step_by(columns).for_each(|value| *value -= origin);
        }
        let matrix = Self::dense(rounded(&values), columns)?.with_origins(origins);
        Ok(matrix.with_doubles(Source::Ready(values.into())))
    }

    /// As [`Self::sparse`], from values in double precision; see [`Self::dense_f64`].
    ///
    /// # Errors
    /// As [`Self::sparse`].
    pub fn sparse_f64(
        offsets: Vec<u64>,
        indices: Vec<u32>,
        values: Vec<f64>,
        columns: usize,
    ) -> Result<Self> {
        let matrix = Self::sparse(offsets, indices, rounded(&values), columns)?;
        Ok(matrix.with_doubles(Source::Ready(values.into())))
    }
}

fn rounded(values: &[f64]) -> Vec<f32> {
    values.iter().map(|&value| value as f32).collect()
}

impl<'a> Matrix<'a> {
    pub(crate) fn with_doubles(mut self, source: Source<'a>) -> Self {
        let singles = self.doubles.singles.or(Some([].into()));
        self.doubles = Doubles { source: Some(source), singles, ..Doubles::default() };
        self
    }

    /// The matrix with its doubles. `exact` gives that of a row and a column, less its origin, or
    /// `None` where the stored value is all there is. It is asked in the order of the entries.
    pub(crate) fn with_doubles_from(
        self,
        mut exact: impl FnMut(usize, usize) -> Option<f64>,
    ) -> Self {
        let mut doubles = Vec::with_capacity(self.values().len());
        for row in 0..self.rows() {
            let entries = self.row(row).entries();
            doubles.extend(entries.map(|(j, value)| exact(row, j).unwrap_or(value.into())));
        }
        self.with_doubles(Source::Ready(doubles.into()))
    }

    /// Says that these ascending columns, and no others, were given as `f32`.
    pub(crate) fn with_single_columns(mut self, columns: Vec<usize>) -> Self {
        self.doubles.singles = Some(columns.into());
        self
    }

    /// Whether a column was given as `f32`, so that its last digits are rounding errors.
    pub(crate) fn is_single(&self, column: usize) -> bool {
        self.doubles.singles.as_ref().is_none_or(|all| all.binary_search(&column).is_ok())
    }

    /// Whether the stored values may differ from those that were given.
    pub(crate) fn may_be_rounded(&self) -> bool {
        self.doubles.source.is_some()
    }

    /// The doubles, if there are any and they are at hand; see [`Self::fetch_doubles`].
    pub(crate) fn doubles(&self) -> Option<&[f64]> {
        match self.doubles.changes.is_empty() {
            true => self.unchanged_doubles(),
            false => Some(self.doubles.changed.get()?),
        }
    }

    fn unchanged_doubles(&self) -> Option<&[f64]> {
        match self.doubles.source.as_ref()? {
            Source::Ready(values) => Some(values),
            Source::Given { values, by_column: false } if self.origins().is_empty() => Some(values),
            _ => Some(self.doubles.fetched.get()?),
        }
    }

    /// Whether the doubles can be had without reading a file again.
    pub(crate) fn has_doubles_in_memory(&self) -> bool {
        !matches!(self.doubles.source, Some(Source::File(_)))
            || self.doubles.fetched.get().is_some()
    }

    /// It reads a caller's array where that lies, and fetches any other doubles.
    pub(crate) fn exact(&self) -> Result<Exact<'_>> {
        if let (Some(Source::Given { values, by_column }), None, true) =
            (&self.doubles.source, self.doubles(), self.doubles.changes.is_empty())
        {
            let origins =
                self.origins().of_each(if self.origins().is_empty() { 0 } else { self.columns() });
            return Ok(Exact {
                matrix: self,
                values: Some(values),
                by_column: *by_column,
                origins,
            });
        }
        self.fetch_doubles()?;
        Ok(Exact { matrix: self, values: self.doubles(), by_column: false, origins: Vec::new() })
    }

    /// Has the doubles at hand from now on, if there are any.
    pub(crate) fn fetch_doubles(&self) -> Result<()> {
        let Doubles { source, fetched, changes, changed, .. } = &self.doubles;
        match source.as_ref().filter(|_| self.unchanged_doubles().is_none()) {
            Some(Source::File(file)) => _ = fetched.set(file.doubles()?),
            Some(&Source::Given { values, by_column }) => {
                fetched.get_or_init(|| self.without_origins(values, by_column));
            }
            _ => {}
        }
        if let Some(unchanged) = self.unchanged_doubles().filter(|_| !changes.is_empty()) {
            changed.get_or_init(|| {
                let mut doubles = unchanged.to_vec();
                changes.iter().for_each(|&(at, double)| doubles[at] = double);
                doubles
            });
        }
        // Rows are scored by the matrix that was given, which shares this source.
        if std::ptr::eq(self, self.as_given()) { Ok(()) } else { self.as_given().fetch_doubles() }
    }

    fn without_origins(&self, given: &[f64], by_column: bool) -> Vec<f64> {
        let (rows, origins) = (self.rows(), self.origins().of_each(self.columns()));
        if let Layout::Sparse { indices, .. } = self.layout() {
            return given.iter().zip(&**indices).map(|(z, &j)| z - origins[j as usize]).collect();
        }
        let mut doubles = Vec::with_capacity(given.len());
        for row in 0..rows {
            let at = |j: usize| if by_column { j * rows + row } else { row * origins.len() + j };
            doubles.extend(origins.iter().enumerate().map(|(j, origin)| given[at(j)] - origin));
        }
        doubles
    }

    /// Pairs of column and value, less its origin. They are doubles if those are at hand.
    pub(crate) fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let doubles = self.doubles().map(|doubles| &doubles[self.offset(row)..]);
        let entries = self.row(row).entries().enumerate();
        entries.map(move |(at, (j, single))| (j, doubles.map_or(single.into(), |own| own[at])))
    }
}
