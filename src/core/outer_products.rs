//! Sums of matrices over many vectors, in double precision and on all threads.

use std::ops::Range;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::vector::add_scaled;
use super::workers::Workers;

/// The vectors that go into a matrix product at a time.
pub(crate) const BATCH: usize = 256;
/// The elements of all the parts' matrices together: 128 MB.
const MOST_ELEMENTS: usize = 1 << 24;

/// The sum over `count` vectors of matrices of some `shape`. `add` adds those of a batch to a sum that is
/// held column by column, and may keep a buffer from one batch to the next.
pub(crate) fn sum_by_batches(
    workers: Workers,
    (height, width): (usize, usize),
    count: usize,
    add: impl Fn(Range<usize>, &mut Vec<f64>, &mut [f64]) + Sync,
) -> Mat<f64> {
    // A part must outweigh the clearing and adding of its matrix.
    let parts = (count / (4 * BATCH).max(4 * height)).min(MOST_ELEMENTS / (height * width).max(1));
    let len = count.div_ceil(1 << parts.clamp(1, BATCH).ilog2()).max(1);
    let of_part = |first: usize| {
        let (mut sum, mut buffer, end) =
            (vec![0.0; height * width], Vec::new(), count.min(first + len));
        for start in (first..end).step_by(BATCH) {
            add(start..end.min(start + BATCH), &mut buffer, &mut sum);
        }
        sum
    };
    let sums = workers.map((0..count.max(1)).step_by(len).collect(), of_part);
    let mut total = Mat::zeros(height, width);
    for sum in sums {
        sum.chunks(height.max(1))
            .enumerate()
            .for_each(|(j, own)| add_scaled(total.col_as_slice_mut(j), 1.0, own));
    }
    total
}

/// Adds v vᵀ to the lower triangle of `sum`, for each column v of `vectors`.
pub(crate) fn add_lower(sum: &mut [f64], vectors: MatRef<'_, f64>) {
    let sum = MatMut::from_column_major_slice_mut(sum, vectors.nrows(), vectors.nrows());
    let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    triangular::matmul(
        sum,
        lower,
        Accum::Add,
        vectors,
        whole,
        vectors.transpose(),
        whole,
        1.0,
        Par::Seq,
    );
}

/// The symmetric matrix that has this lower triangle.
pub(crate) fn mirrored(mut matrix: Mat<f64>) -> Mat<f64> {
    // By tiles, whose mirror images stay in the cache.
    for first in (0..matrix.nrows()).step_by(16) {
        let end = matrix.nrows().min(first + 16);
        for j in 0..end {
            (first.max(j + 1)..end).for_each(|i| matrix[(j, i)] = matrix[(i, j)]);
        }
    }
    matrix
}
