//! The features as the kernels read them.

use std::borrow::Cow;

use half::f16;
use half::slice::HalfFloatSliceExt;

use crate::Matrix;
use crate::backend::{Conditioning, Storage};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;
use crate::core::workers::Workers;
use crate::data::Layout;

/// The most rows in a block of the products with a vector.
pub(super) const BLOCK: usize = 64;
pub(super) const CACHE_LINE: usize = 64;

/// A type that features are stored in.
pub(super) trait Element: bytemuck::Pod + Send + Sync {
    fn load<L: Lanes>(l: L, values: &[Self; LANES]) -> L::Vector;
    fn widen<T: Real>(self) -> T;
}

/// One that holds no more than a conditioned `f32`.
trait Narrow: Element {
    fn narrow(values: &[f32], out: &mut [Self]);
}

impl Element for f32 {
    #[inline(always)]
    fn load<L: Lanes>(l: L, values: &[Self; LANES]) -> L::Vector {
        l.load_f32(values)
    }

    #[inline(always)]
    fn widen<T: Real>(self) -> T {
        self.into()
    }
}

impl Narrow for f32 {
    fn narrow(values: &[f32], out: &mut [Self]) {
        out.copy_from_slice(values);
    }
}

impl Element for f16 {
    #[inline(always)]
    fn load<L: Lanes>(l: L, values: &[Self; LANES]) -> L::Vector {
        l.load_f16(values)
    }

    /// Exact for finite values, and free of the branches and calls that a general conversion has.
    #[inline(always)]
    fn widen<T: Real>(self) -> T {
        let bits = u32::from(self.to_bits());
        let moved = f32::from_bits((bits & 0x8000) << 16 | (bits & 0x7fff) << 13);
        (moved * f32::from_bits(239 << 23)).into()
    }
}

impl Narrow for f16 {
    fn narrow(values: &[f32], out: &mut [Self]) {
        out.convert_from_f32_slice(values);
    }
}

impl Element for f64 {
    #[inline(always)]
    fn load<L: Lanes>(l: L, values: &[Self; LANES]) -> L::Vector {
        l.load(&values.map(Real::round_from))
    }

    #[inline(always)]
    fn widen<T: Real>(self) -> T {
        T::round_from(self)
    }
}

/// With `SQUARED`, the squares of the values.
#[inline(always)]
pub(super) fn load<L: Lanes, E: Element, const SQUARED: bool>(
    l: L,
    values: &[E; LANES],
) -> L::Vector {
    let vector = E::load(l, values);
    if SQUARED { l.mul(vector, vector) } else { vector }
}

#[inline(always)]
pub(super) fn prefetch<L: Lanes, T>(l: L, start: *const T, len: usize) {
    for line in 0..=(len * size_of::<T>()).div_ceil(CACHE_LINE) {
        l.prefetch(start.wrapping_byte_add((line * CACHE_LINE).min(len * size_of::<T>())));
    }
}

pub(super) enum Table<'a> {
    Dense(Dense<'a, f32>),
    DenseHalf(Dense<'a, f16>),
    DenseDouble(Dense<'a, f64>),
    Sparse(Sparse<'a, f32>),
    SparseHalf(Sparse<'a, f16>),
    SparseDouble(Sparse<'a, f64>),
}

/// Evaluates the first expression for a dense table and the second for a sparse one, whatever the
/// type of their elements.
macro_rules! by_layout {
    ($table:expr, $dense:ident => $if_dense:expr, $sparse:ident => $if_sparse:expr $(,)?) => {
        match $table {
            Table::Dense($dense) => $if_dense,
            Table::DenseHalf($dense) => $if_dense,
            Table::DenseDouble($dense) => $if_dense,
            Table::Sparse($sparse) => $if_sparse,
            Table::SparseHalf($sparse) => $if_sparse,
            Table::SparseDouble($sparse) => $if_sparse,
        }
    };
}
pub(super) use by_layout;

impl<'a> Table<'a> {
    /// Borrows the matrix, unless it must be conditioned or rounded.
    pub fn new(
        matrix: &'a Matrix<'a>,
        conditioning: &Conditioning,
        storage: Storage,
        workers: Workers,
    ) -> Self {
        let columns = matrix.columns();
        let single = || match conditioning.is_identity() {
            true => Cow::Borrowed(matrix.values()),
            false => convert(matrix, conditioning, workers),
        };
        let half = || convert(matrix, conditioning, workers);
        let double = |values: &'a [f64]| match conditioning.is_identity() {
            true => Cow::Borrowed(values),
            false => {
                let mut conditioned = values.to_vec();
                for row in 0..matrix.rows() {
                    let own = &mut conditioned[matrix.offset(row)..matrix.offset(row + 1)];
                    conditioning.apply_to_doubles(matrix.row(row).indices, own);
                }
                conditioned.into()
            }
        };
        let doubles = matrix.doubles().filter(|_| storage == Storage::F64).map(double);
        match (matrix.layout(), doubles) {
            (Layout::Dense(_), Some(values)) => Self::DenseDouble(Dense::new(values, columns)),
            (Layout::Dense(_), None) => match storage {
                Storage::F16 => Self::DenseHalf(Dense::new(half(), columns)),
                _ => Self::Dense(Dense::new(single(), columns)),
            },
            (Layout::Sparse { offsets, indices, .. }, Some(values)) => {
                Self::SparseDouble(Sparse { columns, offsets, indices, values })
            }
            (Layout::Sparse { offsets, indices, .. }, None) => match storage {
                Storage::F16 => {
                    Self::SparseHalf(Sparse { columns, offsets, indices, values: half() })
                }
                _ => Self::Sparse(Sparse { columns, offsets, indices, values: single() }),
            },
        }
    }

    /// Writes a row to `out`, which has an element for each column.
    #[inline(always)]
    pub fn copy_row<T: Real>(&self, row: usize, out: &mut [T]) {
        by_layout!(self,
            dense => {
                let values = &dense.values[row * dense.columns..];
                out.iter_mut().zip(values).for_each(|(out, value)| *out = value.widen());
            },
            sparse => {
                out.fill(T::ZERO);
                let (indices, values) = sparse.row(row);
                for (&column, value) in indices.iter().zip(values) {
                    out[column as usize] = value.widen();
                }
            },
        );
    }
}

fn convert<E: Narrow>(
    matrix: &Matrix<'_>,
    conditioning: &Conditioning,
    workers: Workers,
) -> Cow<'static, [E]> {
    let mut values: Vec<E> = bytemuck::zeroed_vec(matrix.values().len());
    let part_len = (1 << 16) / (values.len() / matrix.rows().max(1)).clamp(1, 1 << 16);
    let mut rest = values.as_mut_slice();
    let parts = (0..matrix.rows()).step_by(part_len).map(|start| {
        let rows = start..matrix.rows().min(start + part_len);
        let len = matrix.offset(rows.end) - matrix.offset(start);
        (rows, rest.split_off_mut(..len).unwrap_or_default())
    });
    workers.for_each(parts, |(rows, out)| {
        let (mut conditioned, first) = (vec![0.0; out.len()], matrix.offset(rows.start));
        for row in rows {
            conditioning.apply(matrix.row(row), &mut conditioned[matrix.offset(row) - first..]);
        }
        E::narrow(&conditioned, out);
    });
    values.into()
}

/// Rows without padding. They are read in whole vectors all the same: the excess belongs to the next
/// rows, so it is finite, and it meets weights of zero.
pub(super) struct Dense<'a, E: Element> {
    pub columns: usize,
    pub values: Cow<'a, [E]>,
    /// A padded copy of the values from `tail_start` on, for the rows that have too few after them.
    tail: Vec<E>,
    tail_start: usize,
}

impl<'a, E: Element> Dense<'a, E> {
    fn new(values: Cow<'a, [E]>, columns: usize) -> Self {
        let tail_start = values.len().saturating_sub(columns + LANES);
        let tail = [&values[tail_start..], &[E::zeroed(); LANES]].concat();
        Self { columns, values, tail, tail_start }
    }

    /// Eight consecutive rows from `row` on, as this many vectors each, unless they are near the end.
    /// Checking each row apart would be a large share of the work on narrow ones.
    #[inline(always)]
    pub fn consecutive(&self, row: usize, vectors: usize) -> Option<[&[[E; LANES]]; LANES]> {
        let values = self
            .values
            .get(row * self.columns..)?
            .get(..(LANES - 1) * self.columns + LANES * vectors)?;
        // SAFETY: row i starts i * columns into `values`, which leaves it `vectors` whole vectors.
        let row = |i: usize| unsafe {
            std::slice::from_raw_parts(values.as_ptr().add(i * self.columns).cast(), vectors)
        };
        Some([row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)])
    }

    /// A row, as this many vectors.
    #[inline(always)]
    pub fn row(&self, row: usize, vectors: usize) -> &[[E; LANES]] {
        let start = row * self.columns;
        let rest = match start.checked_sub(self.tail_start) {
            None => &self.values[start..],
            Some(start) => &self.tail[start..],
        };
        &rest.as_chunks().0[..vectors]
    }
}

pub(super) struct Sparse<'a, E: Element> {
    /// Above every index: [`Matrix`] has checked that.
    pub columns: usize,
    pub offsets: &'a [u64],
    pub indices: &'a [u32],
    pub values: Cow<'a, [E]>,
}

impl<E: Element> Sparse<'_, E> {
    #[inline(always)]
    pub fn row(&self, row: usize) -> (&[u32], &[E]) {
        let entries = self.offsets[row] as usize..self.offsets[row + 1] as usize;
        (&self.indices[entries.clone()], &self.values[entries])
    }
}
