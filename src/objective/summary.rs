//! What the objective needs to know of the training rows, beyond their losses.

use super::Site;
use super::squares::ColumnSquares;
use crate::backend::Conditioning;
use crate::core::group::Group;
use crate::data::ColumnRange;
use crate::{Dataset, Result, Sample, Storage};

/// The same on every rank of a job.
pub(crate) struct Summary {
    pub rows: usize,
    /// The total weight of each class.
    pub class_weights: Vec<f64>,
    /// The most entries stored for a row.
    pub longest_row: usize,
    pub sparse: bool,
    pub has_offsets: bool,
    /// Whether the stored features may differ from those that were given.
    pub may_be_rounded: bool,
    /// The largest absolute value of each column, on the device.
    pub magnitudes: Vec<f32>,
    /// The mean square of each column on the device, allowing for large values that `squares`
    /// missed, and then a 1.
    pub mean_squares: Vec<f64>,
    pub squares: ColumnSquares,
}

impl Summary {
    pub fn new(
        data: &Dataset<'_>,
        rows: &Sample,
        conditioning: &Conditioning,
        ranges: &[ColumnRange],
        group: &dyn Group,
    ) -> Result<Self> {
        let mut totals = data.class_totals(rows);
        totals.push(rows.len() as f64);
        group.sum(&mut totals)?;
        let features = data.features();
        let mut shape = [
            features.longest_row() as f64,
            features.is_sparse().into(),
            data.offsets.is_some().into(),
            features.may_be_rounded().into(),
        ];
        group.max(&mut shape)?;
        let mut squares = ColumnSquares::new(features, rows, conditioning);
        group.sum(squares.totals_mut())?;
        let (rows, magnitudes) =
            (totals.pop().unwrap_or_default(), conditioning.magnitudes(ranges));
        let mean_square =
            |(j, &size): (usize, &f32)| squares.mean_square(j).max(f64::from(size).powi(2) / rows);
        Ok(Self {
            rows: rows as usize,
            mean_squares: magnitudes.iter().enumerate().map(mean_square).chain([1.0]).collect(),
            class_weights: totals,
            longest_row: shape[0] as usize,
            sparse: shape[1] > 0.0,
            has_offsets: shape[2] > 0.0,
            may_be_rounded: shape[3] > 0.0,
            magnitudes,
            squares,
        })
    }

    pub fn total_weight(&self) -> f64 {
        self.class_weights.iter().sum()
    }

    /// The weighted mean and standard deviation of each column, in input units.
    pub fn moments(&self, site: &Site<'_>, rows: &Sample) -> Result<Vec<(f64, f64)>> {
        let Site { data, conditioning, group, .. } = *site;
        let storage =
            if site.storage.at_last() == Storage::F64 { Storage::F64 } else { Storage::F32 };
        let (mut sums, total_weight) =
            (vec![[0.0; 2]; data.features().columns()], self.total_weight());
        for row in rows.iter() {
            let share = data.weight(row) / total_weight;
            // Conditioned values have lost any large offset, so their variance does not cancel.
            for (column, value) in conditioning.entries(data.features(), row, storage) {
                sums[column][0] += share * value;
                sums[column][1] += share * value * value;
            }
        }
        group.sum(sums.as_flattened_mut())?;
        let moments = sums.into_iter().enumerate().map(|(column, [mean, square])| {
            let (shift, scale) = conditioning.column(column);
            let variance = square - mean * mean;
            let deviation = if variance > 1e-12 * square { variance.sqrt() } else { 0.0 };
            let shift = data.features().origins().of(column) + f64::from(shift);
            (shift + mean / f64::from(scale), deviation / f64::from(scale))
        });
        Ok(moments.collect())
    }
}
