//! A matrix from a caller's array, which stays where it is.

use rayon::prelude::*;

use super::doubles::Source;
use crate::core::ensure;
use crate::core::vector::vectorized;
use crate::data::origins::{Origins, Span};
use crate::{Matrix, Result};

/// The values that a thread converts at a time.
const PART: usize = 1 << 16;
/// A dense array is stored as a sparse one if at most one value in so many differs from the usual one of
/// its column. The sparse kernels are then the faster, also for Gram matrices.
const THIN: usize = 8;
/// The rows from which the usual values are told.
const VOTERS: usize = 64;

/// The values of a matrix in a caller's memory.
#[derive(Clone, Copy)]
pub struct Array<'a, T> {
    /// Of a sparse array, the stored ones.
    pub values: &'a [T],
    /// The number of features.
    pub columns: usize,
    /// Where each value belongs.
    pub layout: ArrayLayout<'a>,
}

/// The order of an array's values.
#[derive(Clone, Copy)]
pub enum ArrayLayout<'a> {
    /// Row after row.
    ByRow,
    /// Column after column; only for doubles.
    ByColumn,
    /// The offsets and indices of [`Matrix::sparse`].
    Sparse(&'a [u64], &'a [u32]),
}

impl<'a, T: Copy + Into<f64> + Sync> Array<'a, T> {
    fn rows(&self) -> usize {
        match self.layout {
            ArrayLayout::Sparse(offsets, _) => offsets.len().saturating_sub(1),
            _ => self.values.len() / self.columns.max(1),
        }
    }

    /// The values of a row of a dense array.
    #[inline(always)]
    fn copy_row(&self, row: usize, out: &mut [f64]) {
        let copy = |(out, &value): (&mut f64, &T)| *out = value.into();
        match self.layout {
            ArrayLayout::ByColumn => {
                out.iter_mut().zip(self.values[row..].iter().step_by(self.rows())).for_each(copy)
            }
            _ => out.iter_mut().zip(&self.values[row * self.columns..]).for_each(copy),
        }
    }

    /// One value. It is zero where a sparse array is malformed, which the matrix will refuse.
    #[inline]
    fn at(&self, row: usize, column: usize) -> f64 {
        let position = match self.layout {
            ArrayLayout::ByRow => Some(row * self.columns + column),
            ArrayLayout::ByColumn => Some(column * self.rows() + row),
            ArrayLayout::Sparse(offsets, indices) => {
                let own = indices.get(offsets[row] as usize..offsets[row + 1] as usize);
                own.and_then(|own| own.binary_search(&(column as u32)).ok())
                    .map(|at| offsets[row] as usize + at)
            }
        };
        position.and_then(|at| self.values.get(at)).map_or(0.0, |&value| value.into())
    }

    /// The origin of a column, if it needs one. Two rows rule out nearly all the others.
    fn origin(&self, j: usize) -> Option<f64> {
        let widen = |span: Span, row| match self.at(row, j) {
            value if (span.low..=span.high).contains(&value) => Some(span),
            value => Some(span.join(Span::at(value))).filter(|span| span.is_crowded()),
        };
        let first = Some(Span::at(self.at(0, j))).filter(|span| span.is_crowded())?;
        (1..self.rows()).try_fold(first, widen)?.origin()
    }

    fn origins(&self) -> Origins {
        let origin = |j: usize| Some((j, self.origin(j)?));
        Origins(match self.layout {
            _ if self.rows() == 0 => Vec::new(),
            ArrayLayout::Sparse(offsets, indices) => {
                let first = indices.iter().take(offsets[1] as usize).map(|&j| j as usize);
                first.filter(|&j| j < self.columns).filter_map(origin).collect()
            }
            _ => (0..self.columns).filter_map(origin).collect(),
        })
    }

    /// For each column the value that most rows have, or else its origin, if few values differ from those.
    fn usual_values(&self) -> Option<Vec<f64>> {
        let (rows, columns) = (self.rows(), self.columns);
        let voter = |at: usize| {
            let mut values = vec![0.0; columns];
            self.copy_row((2 * at + 1) * rows / (2 * VOTERS), &mut values);
            values
        };
        let differences = |a: &[f64], b: &[f64]| a.iter().zip(b).filter(|(a, b)| a != b).count();
        let is_dense = !matches!(self.layout, ArrayLayout::Sparse(..));
        let is_unlike = |at: usize| 2 * differences(&voter(at), &voter(VOTERS / 2 + at)) > columns;
        (is_dense && rows >= VOTERS && columns >= 4 * THIN && !(is_unlike(0) && is_unlike(1)))
            .then_some(())?;
        let voters = Vec::from_iter((0..VOTERS).map(voter));
        // Boyer and Moore's vote finds the only value that can have a majority.
        let mut leads = vec![(0.0, 0); columns];
        for row in &voters {
            for ((leader, lead), &value) in leads.iter_mut().zip(row) {
                *leader = if *lead == 0 { value } else { *leader };
                *lead += if value == *leader { 1 } else { -1 };
            }
        }
        let mut misses = vec![0; columns];
        for row in &voters {
            misses
                .iter_mut()
                .zip(row)
                .zip(&leads)
                .for_each(|((misses, value), lead)| *misses += usize::from(*value != lead.0));
        }
        let majority = |j: usize| {
            Some(leads[j].0).filter(|&value| 2 * misses[j] < VOTERS && (value as f32).is_finite())
        };
        let count: usize = (0..columns).map(|j| majority(j).map_or(VOTERS, |_| misses[j])).sum();
        (count * THIN <= VOTERS * columns).then(|| {
            (0..columns).map(|j| majority(j).or_else(|| self.origin(j)).unwrap_or(0.0)).collect()
        })
    }

    /// A sparse matrix whose origins are the usual values of the columns, if this is a dense array that has
    /// few others. That is so for dummies, also once they are standardised.
    pub fn thinned(&self) -> Option<Matrix<'static>> {
        let (usual, rows) = (self.usual_values()?, self.rows());
        let len = PART.div_ceil(self.columns).next_multiple_of(8);
        let part = |first: usize| {
            let (mut lengths, mut indices, mut values) = (Vec::new(), Vec::new(), Vec::new());
            let (mut own, mut places) = (vec![0.0; self.columns], vec![0; self.columns]);
            for row in first..rows.min(first + len) {
                self.copy_row(row, &mut own);
                let mut count = 0;
                for (j, (value, usual)) in (0..).zip(own.iter().zip(&usual)) {
                    // Without a branch, which no processor could predict.
                    places[count] = j;
                    count += usize::from(value != usual);
                }
                lengths.push(count as u64);
                indices.extend(&places[..count]);
                values.extend(places[..count].iter().map(|&j| own[j as usize] - usual[j as usize]));
            }
            // The voters may have been unlike the other rows.
            (2 * values.len() <= len * self.columns).then_some((lengths, indices, values))
        };
        let parts: Vec<(Vec<u64>, Vec<u32>, Vec<f64>)> =
            (0..rows).into_par_iter().step_by(len).map(part).collect::<Option<_>>()?;
        let mut offsets = vec![0];
        parts
            .iter()
            .flat_map(|part| &part.0)
            .for_each(|len| offsets.push(offsets[offsets.len() - 1] + len));
        let indices = Vec::from_iter(parts.iter().map(|part| &part.1[..])).concat();
        let values = Vec::from_iter(parts.iter().map(|part| &part.2[..])).concat();
        // If a value is not finite, the dense matrix names it.
        let matrix = Matrix::from_doubles(Some((offsets, indices)), values, self.columns).ok()?;
        Some(matrix.with_origins(Origins(
            usual.into_iter().enumerate().filter(|one| one.1 != 0.0).collect(),
        )))
    }

    fn with_values(&self, values: &'a [f32]) -> Result<Matrix<'a>> {
        match self.layout {
            ArrayLayout::Sparse(offsets, indices) => {
                Matrix::sparse(offsets, indices, values, self.columns)
            }
            _ => Matrix::dense(values, self.columns),
        }
    }
}

impl<'a> Array<'a, f32> {
    /// The matrix, without a copy.
    pub fn matrix(&self) -> Result<Matrix<'a>> {
        ensure!(
            !matches!(self.layout, ArrayLayout::ByColumn),
            "only doubles can be held by column"
        );
        self.with_values(self.values)
    }
}

impl<'a> Array<'a, f64> {
    /// The matrix of the values rounded into the caller's memory, which can turn to these.
    pub fn matrix(&self, rounded: &'a mut [f32]) -> Result<Matrix<'a>> {
        ensure!(self.columns > 0, "a matrix needs at least one column");
        ensure!(rounded.len() == self.values.len(), "there must be room for each rounded value");
        let origins = self.origins();
        let of_each = origins.of_each(if origins.is_empty() { 0 } else { self.columns });
        let len = PART.next_multiple_of(self.columns);
        let is_plain = origins.is_empty() && !matches!(self.layout, ArrayLayout::ByColumn);
        let convert = |(at, out): (usize, &mut [f32])| match self.layout {
            _ if is_plain => round(&self.values[at * len..], out),
            ArrayLayout::Sparse(_, indices) => {
                let entries = self.values.iter().zip(indices).skip(at * len).take(out.len());
                let origin = |j: u32| of_each.get(j as usize).unwrap_or(&0.0);
                round(&Vec::from_iter(entries.map(|(value, &j)| value - origin(j))), out)
            }
            _ => {
                let (mut own, rows) = (vec![0.0; self.columns], at * len / self.columns..);
                rows.zip(out.chunks_exact_mut(self.columns)).fold(true, |all, (row, out)| {
                    self.copy_row(row, &mut own);
                    own.iter_mut().zip(&of_each).for_each(|(value, origin)| *value -= origin);
                    all & round(&own, out)
                })
            }
        };
        let is_exact =
            rounded.par_chunks_mut(len).enumerate().map(convert).reduce(|| true, |a, b| a & b);
        let matrix =
            self.with_values(&*rounded)?.with_origins(origins).with_single_columns(Vec::new());
        let by_column = matches!(self.layout, ArrayLayout::ByColumn);
        Ok(if is_exact {
            matrix
        } else {
            matrix.with_doubles(Source::Given { values: self.values, by_column })
        })
    }
}

/// Rounds as many values as `out` holds, and says whether that changed none.
pub(super) fn round(values: &[f64], out: &mut [f32]) -> bool {
    vectorized(
        #[inline(always)]
        || {
            let mut is_exact = true;
            for (out, &value) in out.iter_mut().zip(values) {
                *out = value as f32;
                is_exact &= f64::from(*out) == value;
            }
            is_exact
        },
    )
}
