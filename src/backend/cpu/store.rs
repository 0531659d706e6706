//! A data set as the CPU's kernels see it.

use std::sync::atomic::{AtomicU32, Ordering};

use super::rows::Rows;
use super::table::Table;
use crate::Dataset;
use crate::backend::{Conditioning, Storage};
use crate::core::lanes::Lanes;
use crate::core::real::Real;
use crate::core::vector::vectorized;
use crate::core::workers::Workers;
use crate::data::Layout;
use crate::data::Targets;

pub(crate) struct CpuStore<'a> {
    pub(super) data: &'a Dataset<'a>,
    pub(super) table: Table<'a>,
    /// Multiplications that a mean row is worth, with its loss.
    pub(super) row_work: usize,
    pub(super) workers: Workers,
    pub(super) storage: Storage,
}

impl<'a> CpuStore<'a> {
    pub fn new(
        data: &'a Dataset<'a>,
        conditioning: &Conditioning,
        storage: Storage,
        workers: Workers,
    ) -> Self {
        let matrix = data.features();
        let row_work = 8 + matrix.values().len() / matrix.rows().max(1);
        let table = Table::new(matrix, conditioning, storage, workers);
        Self { data, table, row_work, workers, storage }
    }

    /// See [`Losses::read`](crate::backend::Losses::read).
    pub(super) fn read(&self) -> f64 {
        let total = AtomicU32::new(0);
        let features = self.data.features();
        let indices = match features.layout() {
            Layout::Sparse { indices, .. } => &indices[..],
            Layout::Dense(_) => &[],
        };
        for words in
            [bytemuck::cast_slice(features.values()), indices, self.data.labels().indices()]
        {
            self.workers.for_each(words.chunks(1 << 20), |part| {
                let sum = vectorized(
                    #[inline(always)]
                    || part.iter().fold(0, |sum: u32, &word| sum.wrapping_add(word)),
                );
                total.fetch_add(sum, Ordering::Relaxed);
            });
        }
        total.into_inner().into()
    }

    /// Copies the targets and weights of some rows, and adds their offsets to their `scores`, of
    /// which each has `width`.
    #[inline(always)]
    pub(super) fn targets<L: Lanes>(
        &self,
        l: L,
        rows: Rows<'_>,
        [targets, weights, scores]: [&mut [L::Real]; 3],
        width: usize,
    ) {
        if let Some(offsets) = &self.data.offsets {
            // They wait where the targets will go.
            gather(l, rows, offsets, targets, Real::round_from);
            let add = |(score, &offset): (&mut L::Real, _)| *score += offset;
            match width {
                1 => scores.iter_mut().zip(&targets[..rows.len]).for_each(add),
                _ => {
                    scores.chunks_mut(width).zip(&targets[..rows.len]).for_each(|(row, offset)| {
                        row.iter_mut().zip(std::iter::repeat(offset)).for_each(add);
                    })
                }
            }
        }
        match &self.data.targets {
            Targets::Classes(labels) => {
                gather(l, rows, labels.indices(), targets, |class| (class as i32 as f32).into());
            }
            Targets::Reals(reals) => gather(l, rows, reals, targets, Real::round_from),
        }
        match (self.data.weights(), &self.data.exact_weights) {
            (_, Some(all)) if L::Real::EPSILON == f64::EPSILON => {
                gather(l, rows, all, weights, Real::round_from);
            }
            (Some(all), _) => gather(l, rows, all, weights, Into::into),
            (None, _) => weights[..rows.len].fill(L::Real::ONE),
        }
    }
}

#[inline(always)]
fn gather<L: Lanes, T: Copy>(
    l: L,
    rows: Rows<'_>,
    all: &[T],
    out: &mut [L::Real],
    convert: impl Fn(T) -> L::Real,
) {
    if let Some(range) = rows.range() {
        return out.iter_mut().zip(&all[range]).for_each(|(out, &value)| *out = convert(value));
    }
    for &row in rows.listed_ahead(rows.len) {
        l.prefetch(all.as_ptr().wrapping_add(row as usize));
    }
    out.iter_mut()
        .zip(rows.listed_ahead(0))
        .for_each(|(out, &row)| *out = convert(all[row as usize]));
}
