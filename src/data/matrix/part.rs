//! Smaller matrices that stand in for one.

use super::array::round;
use super::doubles::Source;
use crate::data::origins::Origins;
use crate::{Matrix, Result, Sample};

impl Matrix<'_> {
    /// A dense matrix, or a sparse one with these offsets and indices. It keeps the doubles only if
    /// rounding changes any.
    pub(crate) fn from_doubles(
        structure: Option<(Vec<u64>, Vec<u32>)>,
        values: Vec<f64>,
        columns: usize,
    ) -> Result<Matrix<'static>> {
        let mut rounded = vec![0.0; values.len()];
        let is_exact = round(&values, &mut rounded);
        let matrix = match structure {
            Some((offsets, indices)) => Matrix::sparse(offsets, indices, rounded, columns)?,
            None => Matrix::dense(rounded, columns)?,
        };
        let matrix = matrix.with_single_columns(Vec::new());
        Ok(if is_exact { matrix } else { matrix.with_doubles(Source::Ready(values.into())) })
    }

    /// Gives the columns of `other` the origins and the types of these ascending `columns`.
    pub(crate) fn lend_columns<'b>(&self, columns: &[u32], other: Matrix<'b>) -> Matrix<'b> {
        let places = || columns.iter().map(|&j| j as usize).enumerate();
        let origins = places().map(|(at, j)| (at, self.origins().of(j))).filter(|one| one.1 != 0.0);
        let singles = places().filter(|&(_, j)| self.is_single(j)).map(|(at, _)| at);
        other.with_origins(Origins(origins.collect())).with_single_columns(singles.collect())
    }

    /// A copy of some rows in some ascending columns.
    pub(crate) fn part(&self, rows: &Sample, columns: &[u32]) -> Result<Matrix<'static>> {
        let (exact, mut values) = (self.exact()?, Vec::new());
        let structure = if self.is_sparse() {
            let mut slots = vec![u32::MAX; self.columns];
            (0..).zip(columns).for_each(|(slot, &j)| slots[j as usize] = slot);
            let (mut offsets, mut indices, mut places) =
                (vec![0], Vec::new(), vec![0; self.longest_row()]);
            for row in rows.iter() {
                let (own, mut count) = (self.row(row).indices.unwrap_or_default(), 0);
                for (at, &j) in own.iter().enumerate() {
                    // Without a branch, which no processor could predict.
                    places[count] = at;
                    count += usize::from(slots[j as usize] != u32::MAX);
                }
                indices.extend(places[..count].iter().map(|&at| slots[own[at] as usize]));
                values.extend(places[..count].iter().map(|&at| exact.entry(row, at)));
                offsets.push(indices.len() as u64);
            }
            Some((offsets, indices))
        } else {
            values.reserve_exact(rows.len() * columns.len());
            rows.iter().for_each(|row| {
                values.extend(columns.iter().map(|&j| exact.entry(row, j as usize)))
            });
            None
        };
        Ok(self.lend_columns(columns, Self::from_doubles(structure, values, columns.len())?))
    }
}
