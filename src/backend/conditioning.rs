//! An exact change of units that keeps single precision safe.

use half::f16;

use crate::data::{ColumnRange, Matrix, Row};

/// How a device stores features.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Storage {
    /// Single precision. The fit is to the rounded features, and has a notice if that could matter.
    F32,
    /// Half precision, after scaling each column into its range: half the memory and traffic.
    /// The features are rounded to 11 significant bits, and the fit is to the rounded data.
    F16,
    /// Double precision from the start, for the features and for all arithmetic. A fit of modest size
    /// then goes on until rounding stops it. It is not for a GPU.
    F64,
    /// Single precision for the work, and yet the fit is to the features as they were given. Where
    /// rounding could matter, it ends on the CPU in double precision.
    #[default]
    Auto,
}

impl Storage {
    /// What the kernels that start a fit hold.
    pub(crate) fn at_first(self) -> Self {
        if self == Self::Auto { Self::F32 } else { self }
    }

    /// What the fit is to.
    pub(crate) fn at_last(self) -> Self {
        if self == Self::Auto { Self::F64 } else { self }
    }
}

/// Devices hold (z − shift) · scale in place of each feature z. Neither operation rounds: a scale
/// is a power of two, and a column is shifted only if it lies within a factor of two of its shift
/// (Sterbenz's lemma). Such a column has no zeros, so sparse data stay sparse.
///
/// The shift removes a large common offset, which would swamp a column's variation in f32 sums.
/// The scale keeps squares inside f32, and values inside f16.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Conditioning {
    /// Shift and scale for each column; empty if all are left as they are.
    columns: Vec<(f32, f32)>,
}

impl Conditioning {
    /// Scaled columns reach up to about this in f16, which leaves their small values 24 binary
    /// orders of full precision.
    const F16_PEAK: f32 = 1024.0;
    /// Columns from the inverse of this up to this are safe in f32 as they are.
    const F32_SAFE: f32 = (1 << 24) as f32;

    pub fn new(ranges: &[ColumnRange], storage: Storage) -> Self {
        let condition = |range: &ColumnRange| {
            let (min, max) = (f64::from(range.min()), f64::from(range.max()));
            let offset = max - min <= min.abs().min(max.abs()) / 4.0;
            let shift = if offset { (min + max) as f32 / 2.0 } else { 0.0 };
            let shift = if shift.is_finite() { shift } else { range.min() };
            let magnitude = (range.max() - shift).max(shift - range.min());
            let to = |peak: f32| {
                let exponent = (f64::from(peak) / f64::from(magnitude)).log2().floor();
                2f32.powi(exponent.clamp(-126.0, 126.0) as i32)
            };
            let scale = match storage {
                _ if magnitude == 0.0 => 1.0,
                Storage::F16 => to(Self::F16_PEAK),
                _ if (1.0 / Self::F32_SAFE..=Self::F32_SAFE).contains(&magnitude) => 1.0,
                _ => to(1.0),
            };
            (shift, scale)
        };
        let needed = ranges.iter().any(|range| condition(range) != (0.0, 1.0));
        Self { columns: if needed { ranges.iter().map(condition).collect() } else { Vec::new() } }
    }

    pub fn is_identity(&self) -> bool {
        self.columns.is_empty()
    }

    /// The shift and scale of a column.
    pub fn column(&self, column: usize) -> (f32, f32) {
        self.columns.get(column).copied().unwrap_or((0.0, 1.0))
    }

    /// The largest absolute value of each conditioned column.
    pub fn magnitudes(&self, ranges: &[ColumnRange]) -> Vec<f32> {
        let magnitude = |(column, range): (usize, &ColumnRange)| {
            let (shift, scale) = self.column(column);
            scale * (range.max() - shift).max(shift - range.min())
        };
        ranges.iter().enumerate().map(magnitude).collect()
    }

    /// Writes the conditioned values of a row to the start of `out`.
    pub fn apply(&self, row: Row<'_>, out: &mut [f32]) {
        let out = &mut out[..row.values.len()];
        let condition = |value: f32, (shift, scale): (f32, f32)| (value - shift) * scale;
        match row.indices {
            _ if self.is_identity() => out.copy_from_slice(row.values),
            None => {
                for ((out, &value), &column) in out.iter_mut().zip(row.values).zip(&self.columns) {
                    *out = condition(value, column);
                }
            }
            Some(indices) => {
                for ((out, &value), &index) in out.iter_mut().zip(row.values).zip(indices) {
                    *out = condition(value, self.columns[index as usize]);
                }
            }
        }
    }

    /// Conditions the doubles of a row. A sparse one has `indices`.
    #[inline(always)]
    pub fn apply_to_doubles(&self, indices: Option<&[u32]>, values: &mut [f64]) {
        let condition = |(value, &(shift, scale)): (&mut f64, &(f32, f32))| {
            *value = (*value - f64::from(shift)) * f64::from(scale);
        };
        match indices.filter(|_| !self.is_identity()) {
            None => values.iter_mut().zip(&self.columns).for_each(condition),
            Some(indices) => {
                let columns = indices.iter().map(|&j| &self.columns[j as usize]);
                values.iter_mut().zip(columns).for_each(condition);
            }
        }
    }

    /// Whether a storage holds every feature exactly as it was given.
    pub fn is_exact_in(&self, matrix: &Matrix<'_>, storage: Storage) -> crate::Result<bool> {
        let agrees_with = |finer: Storage| {
            (0..matrix.rows())
                .all(|row| self.entries(matrix, row, storage).eq(self.entries(matrix, row, finer)))
        };
        // The first test may spare fetching the doubles.
        Ok(agrees_with(Storage::F32)
            && matrix.fetch_doubles().map(|()| agrees_with(Storage::F64))?)
    }

    /// The entries of a row as a device holds them.
    pub fn entries<'a>(
        &'a self,
        matrix: &'a Matrix<'_>,
        row: usize,
        storage: Storage,
    ) -> impl Iterator<Item = (usize, f64)> + 'a {
        let doubles = matrix.doubles().map(|doubles| &doubles[matrix.offset(row)..]);
        matrix.row(row).entries().enumerate().map(move |(at, (column, value))| {
            let (shift, scale) = self.column(column);
            let single = (value - shift) * scale;
            match (storage, doubles) {
                (Storage::F16, _) => (column, f16::from_f32(single).into()),
                (Storage::F64, Some(doubles)) => {
                    (column, (doubles[at] - f64::from(shift)) * f64::from(scale))
                }
                _ => (column, single.into()),
            }
        })
    }
}
