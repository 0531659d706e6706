//! The feature matrix, dense or in compressed sparse rows.

pub(crate) mod array;
mod compress;
pub(crate) mod doubles;
mod part;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use rayon::prelude::*;

use self::doubles::Doubles;
use super::origins::Origins;
use super::{Buffer, ColumnRange, limits, ranges};
use crate::Result;
use crate::core::ensure;

/// Finite features, one row per example. Borrowed slices are not copied, and clones share their
/// memory.
#[derive(Clone)]
pub struct Matrix<'a> {
    rows: usize,
    columns: usize,
    layout: Layout<'a>,
    doubles: Doubles<'a>,
    ranges: Arc<[ColumnRange]>,
    /// A feature is its stored value plus its origin. The ranges are those of the stored values.
    origins: Origins,
    /// The matrix that was given, if this is a copy for fitting with some of its values changed.
    given: Option<Arc<Self>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Layout<'a> {
    /// Row after row, without padding.
    Dense(Buffer<'a, f32>),
    /// Row `i` has the entries `offsets[i]..offsets[i + 1]`, in ascending column order.
    Sparse { offsets: Buffer<'a, u64>, indices: Buffer<'a, u32>, values: Buffer<'a, f32> },
}

/// The stored entries of one row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Row<'a> {
    /// The column of each value; `None` in a dense matrix.
    pub indices: Option<&'a [u32]>,
    pub values: &'a [f32],
}

impl<'a> Row<'a> {
    /// Pairs of column and value.
    pub fn entries(self) -> impl Iterator<Item = (usize, f32)> + 'a {
        let column = move |at: usize| self.indices.map_or(at, |indices| indices[at] as usize);
        self.values.iter().enumerate().map(move |(at, &value)| (column(at), value))
    }
}

impl<'a> Matrix<'a> {
    /// A dense matrix from its rows laid end to end.
    ///
    /// # Errors
    /// If the values do not fill whole rows, or one is not finite.
    pub fn dense(values: impl Into<Cow<'a, [f32]>>, columns: usize) -> Result<Self> {
        let values = Buffer::from(values.into());
        ensure!(columns > 0, "a matrix needs at least one column");
        Self::new(values.len() / columns, columns, Layout::Dense(values))
    }

    /// A matrix in compressed sparse rows: row `i` has the `indices` and `values` at
    /// `offsets[i]..offsets[i + 1]`.
    ///
    /// # Errors
    /// If the arrays disagree, a row's indices do not ascend, or a value is not finite.
    pub fn sparse(
        offsets: impl Into<Cow<'a, [u64]>>,
        indices: impl Into<Cow<'a, [u32]>>,
        values: impl Into<Cow<'a, [f32]>>,
        columns: usize,
    ) -> Result<Self> {
        let offsets = Buffer::from(offsets.into());
        let rows = offsets.len().saturating_sub(1);
        let (indices, values) = (indices.into().into(), values.into().into());
        Self::new(rows, columns, Layout::Sparse { offsets, indices, values })
    }

    pub(crate) fn new(rows: usize, columns: usize, layout: Layout<'a>) -> Result<Self> {
        ensure!(columns > 0, "a matrix needs at least one column");
        ensure!(
            columns <= limits::FEATURES,
            "{columns} features are over the limit of {}",
            limits::FEATURES
        );
        ensure!(rows <= limits::ROWS, "{rows} rows are over the limit of {}", limits::ROWS);
        let ranges = match &layout {
            Layout::Dense(values) => {
                ensure!(
                    rows.checked_mul(columns) == Some(values.len()),
                    "{} values do not fill rows of {columns} columns",
                    values.len()
                );
                ranges::of_dense(values, columns)
            }
            Layout::Sparse { offsets, indices, values } => {
                check_structure(rows, columns, offsets, indices, values.len())?;
                ranges::of_sparse(offsets, indices, values, columns)
            }
        };
        let finite = ranges.iter().all(ColumnRange::is_finite);
        let matrix = Self {
            rows,
            columns,
            layout,
            doubles: Doubles::default(),
            ranges: ranges.into(),
            origins: Origins::default(),
            given: None,
        };
        if !finite {
            matrix.check_finite()?;
        }
        Ok(matrix)
    }

    /// The number of examples.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of features.
    pub fn columns(&self) -> usize {
        self.columns
    }

    pub(crate) fn origins(&self) -> &Origins {
        &self.origins
    }

    pub(crate) fn with_origins(self, origins: Origins) -> Self {
        Self { origins, ..self }
    }

    /// The matrix with new values at some positions among the stored ones.
    pub(crate) fn with_changes(&self, changes: &[(usize, f64)]) -> Result<Self> {
        let (mut layout, mut new) = (self.layout.clone(), self.values().to_vec());
        changes.iter().for_each(|&(at, value)| new[at] = value as f32);
        let (Layout::Dense(values) | Layout::Sparse { values, .. }) = &mut layout;
        *values = new.into();
        let matrix = Self::new(self.rows, self.columns, layout)?.with_origins(self.origins.clone());
        Ok(Self { doubles: self.doubles.with_changes(changes), ..matrix })
    }

    /// The values that rows are scored by.
    pub(crate) fn as_given(&self) -> &Self {
        self.given.as_deref().unwrap_or(self)
    }

    /// The matrix to fit to, for rows of these weights.
    ///
    /// A row of weight 0 adds nothing to the objective. But a wild value in it would still set its
    /// column's scale on a device, or overflow there, so it is brought into the range of the others.
    pub(crate) fn for_weights(&self, weights: &[f32]) -> Result<Self> {
        /// A range may be this many times wider than it needs to be, and spare the copy.
        const HARMLESS: f32 = 64.0;
        let given = self.as_given();
        if !weights.contains(&0.0) || weights.iter().all(|&weight| weight == 0.0) {
            return Ok(given.clone());
        }
        let empty = if given.is_sparse() { (0.0, 0.0) } else { (f32::MAX, f32::MIN) };
        let join = |a: (f32, f32), b: (f32, f32)| (a.0.min(b.0), a.1.max(b.1));
        let part = given.rows.div_ceil(rayon::current_num_threads());
        let scan = |(at, weights): (usize, &[f32])| {
            let mut ends = vec![empty; given.columns];
            for (row, _) in (at * part..).zip(weights).filter(|(_, weight)| **weight > 0.0) {
                given
                    .row(row)
                    .entries()
                    .for_each(|(j, value)| ends[j] = join(ends[j], (value, value)));
            }
            ends
        };
        let parts = weights.par_chunks(part).enumerate().map(scan);
        let ends =
            parts.reduce_with(|a, b| a.into_iter().zip(b).map(|(a, b)| join(a, b)).collect());
        let ends = ends.unwrap_or_default();
        let harmless = |(all, &(low, high)): (&ColumnRange, &(f32, f32))| {
            all.max() - all.min()
                <= HARMLESS * if low < high { high - low } else { low.abs().max(1.0) }
        };
        if given.ranges.iter().zip(&ends).all(harmless) {
            return Ok(given.clone());
        }
        let mut changes = Vec::new();
        for row in (0..given.rows).filter(|&row| weights[row] == 0.0) {
            for (at, (j, value)) in (given.offset(row)..).zip(given.row(row).entries()) {
                let tame = value.clamp(ends[j].0, ends[j].1);
                changes.extend((tame != value).then_some((at, tame.into())));
            }
        }
        Ok(Self { given: Some(Arc::new(given.clone())), ..given.with_changes(&changes)? })
    }

    pub(crate) fn layout(&self) -> &Layout<'a> {
        &self.layout
    }

    pub(crate) fn is_sparse(&self) -> bool {
        matches!(self.layout, Layout::Sparse { .. })
    }

    /// The stored values, row after row.
    #[inline]
    pub(crate) fn values(&self) -> &[f32] {
        match &self.layout {
            Layout::Dense(values) | Layout::Sparse { values, .. } => values,
        }
    }

    /// The position in [`Self::values`] where a row starts; `row` may be one past the last.
    #[inline]
    pub(crate) fn offset(&self, row: usize) -> usize {
        match &self.layout {
            Layout::Dense(_) => row * self.columns,
            Layout::Sparse { offsets, .. } => offsets[row] as usize,
        }
    }

    #[inline]
    pub(crate) fn row(&self, row: usize) -> Row<'_> {
        let entries = self.offset(row)..self.offset(row + 1);
        let indices = match &self.layout {
            Layout::Dense(_) => None,
            Layout::Sparse { indices, .. } => Some(&indices[entries.clone()]),
        };
        Row { indices, values: &self.values()[entries] }
    }

    /// The most entries stored for one row.
    pub(crate) fn longest_row(&self) -> usize {
        match &self.layout {
            Layout::Dense(_) => self.columns,
            Layout::Sparse { offsets, .. } => {
                offsets.windows(2).map(|ends| (ends[1] - ends[0]) as usize).max().unwrap_or(0)
            }
        }
    }

    /// The range of each column, a by-product of checking the values.
    pub(crate) fn ranges(&self) -> &[ColumnRange] {
        &self.ranges
    }

    fn check_finite(&self) -> Result<()> {
        for row in 0..self.rows {
            for (column, value) in self.row(row).entries() {
                ensure!(
                    value.is_finite(),
                    "row {row}, column {column} (counted from 0) is {value}: \
                     features must be finite numbers within ±3.4e38"
                );
            }
        }
        Ok(())
    }
}

/// A dense kernel passes about five entries in the time that a sparse one takes for one.
pub(super) fn suits_dense(nonzeros: usize, rows: usize, columns: usize) -> bool {
    nonzeros.saturating_mul(5) >= rows.saturating_mul(columns)
}

fn check_structure(
    rows: usize,
    columns: usize,
    offsets: &[u64],
    indices: &[u32],
    values: usize,
) -> Result<()> {
    ensure!(indices.len() == values, "there are {} indices for {values} values", indices.len());
    ensure!(
        offsets.len() == rows + 1
            && offsets[0] == 0
            && offsets[rows] == values as u64
            && offsets.is_sorted(),
        "row offsets must ascend from 0 to the number of values, {values}"
    );
    let faulty = offsets.par_windows(2).with_min_len(4096).position_first(|ends| {
        let row = &indices[ends[0] as usize..ends[1] as usize];
        let ascends = row.iter().zip(row.iter().skip(1)).fold(true, |all, (a, b)| all & (a < b));
        !ascends || row.last().is_some_and(|&last| last as usize >= columns)
    });
    ensure!(
        faulty.is_none(),
        "the column indices of row {} must ascend without repeats and stay below {columns}",
        faulty.unwrap_or_default()
    );
    Ok(())
}

impl fmt::Debug for Matrix<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Matrix")
            .field("rows", &self.rows)
            .field("columns", &self.columns)
            .field("sparse", &self.is_sparse())
            .finish_non_exhaustive()
    }
}
