//! From dense rows to sparse ones.

use rayon::prelude::*;

use super::Matrix;
use crate::Result;

impl Matrix<'static> {
    /// The nonzeros of dense rows.
    pub(crate) fn compressed(dense: &[f32], columns: usize) -> Result<Self> {
        let count =
            |row: &[f32]| u64::from(row.iter().map(|&value| u32::from(value != 0.0)).sum::<u32>());
        let step = (1usize << 16).div_ceil(columns);
        let mut offsets = vec![0];
        offsets.par_extend(dense.par_chunks(columns).with_min_len(step).map(count));
        (1..offsets.len()).for_each(|row| offsets[row] += offsets[row - 1]);

        let (rows, total) = (offsets.len() - 1, offsets[offsets.len() - 1] as usize);
        let (mut indices, mut values) = (vec![0; total], vec![0.0; total]);
        let mut rest = (&mut indices[..], &mut values[..]);
        let parts = Vec::from_iter(
            dense.chunks(step * columns).zip((0..).step_by(step)).filter_map(|(cells, first)| {
                let len = (offsets[rows.min(first + step)] - offsets[first]) as usize;
                Some((cells, rest.0.split_off_mut(..len)?, rest.1.split_off_mut(..len)?))
            }),
        );
        parts.into_par_iter().for_each(|(cells, indices, values)| {
            // Every cell is written, and only a nonzero is passed: a branch on it could not be predicted.
            let mut next = 0;
            for row in cells.chunks(columns) {
                for (column, &value) in (0..).zip(row) {
                    let Some((index, entry)) = indices.get_mut(next).zip(values.get_mut(next))
                    else {
                        return;
                    };
                    (*index, *entry, next) = (column, value, next + usize::from(value != 0.0));
                }
            }
        });
        Self::sparse(offsets, indices, values, columns)
    }
}
