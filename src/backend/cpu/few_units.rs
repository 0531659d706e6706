//! Z Wᵀ and δᵀ Z for wide, dense rows and a layer of few units, such as the classes of images.
//!
//! A general matrix product would pad the units to whole vectors, and copy scattered rows first. Here
//! the vectors run along the features, and the rows are read where they lie. W is held unit by unit,
//! each padded to whole vectors.

use super::rows::Rows;
use super::table::{CACHE_LINE, Dense, Element, load};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;

/// A tile is this many rows by two units: eight sums, which keep two multipliers busy.
const HEIGHT: usize = 4;
/// Rows in a block. It stays in the second-level cache between the two products, beside the next.
pub(super) const BLOCK: usize = 32;

impl<E: Element> Dense<'_, E> {
    /// The rows of a tile. Past the last row, that one stands in.
    #[inline(always)]
    fn tile(&self, rows: Rows<'_>, first: usize, vectors: usize) -> [&[[E; LANES]]; HEIGHT] {
        let row = |at: usize| self.row(rows.get((first + at).min(rows.len - 1)), vectors);
        // Cut again in sight of the loops, which then need no checks.
        [&row(0)[..vectors], &row(1)[..vectors], &row(2)[..vectors], &row(3)[..vectors]]
    }

    /// Prefetches one of so many `parts` of the rows at some positions in the next block. The two
    /// products each take half of its rows, so that memory is never idle.
    #[inline(always)]
    fn prefetch_part<L: Lanes>(
        &self,
        l: L,
        rows: Rows<'_>,
        positions: [usize; 2],
        [part, parts]: [usize; 2],
    ) {
        let lines = (self.columns * size_of::<E>()).div_ceil(CACHE_LINE) + 1;
        for row in positions.into_iter().filter_map(|at| rows.later(BLOCK + at)) {
            let start = self.values.as_ptr().wrapping_add(row * self.columns);
            for line in part * lines / parts..(part + 1) * lines / parts {
                l.prefetch_far(start.wrapping_byte_add(line * CACHE_LINE));
            }
        }
    }

    /// out += Z Wᵀ, where `out` has `width` elements for each row.
    #[inline(always)]
    pub fn times_units<L: Lanes>(
        &self,
        l: L,
        rows: Rows<'_>,
        weights: &[L::Real],
        out: &mut [L::Real],
        width: usize,
    ) {
        let vectors = self.columns.div_ceil(LANES);
        let pairs = weights.as_chunks::<LANES>().0.chunks_exact(2 * vectors);
        for (first, out) in (0..).step_by(HEIGHT).zip(out.chunks_mut(HEIGHT * width)) {
            let z = self.tile(rows, first, vectors);
            for (pair, units) in pairs.clone().enumerate() {
                self.prefetch_part(l, rows, [first, first + 1], [pair, pairs.len()]);
                let (units, mut sums) =
                    ([&units[..vectors], &units[vectors..][..vectors]], [l.constant(0.0); LANES]);
                for j in 0..vectors {
                    let (a, b) = (l.load(&units[0][j]), l.load(&units[1][j]));
                    for row in 0..HEIGHT {
                        let z = E::load(l, &z[row][j]);
                        sums[2 * row] = l.mul_add(z, a, sums[2 * row]);
                        sums[2 * row + 1] = l.mul_add(z, b, sums[2 * row + 1]);
                    }
                }
                for (out, sums) in out.chunks_mut(width).zip(l.store(l.sums(sums)).chunks(2)) {
                    out[2 * pair] += sums[0];
                    out[2 * pair + 1] += sums[1];
                }
            }
        }
    }

    /// W += δᵀ Z, where `delta` has `width` elements for each row. The padding of W is spoilt.
    #[inline(always)]
    pub fn add_to_units<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        delta: &[L::Real],
        width: usize,
        weights: &mut [L::Real],
    ) {
        let (vectors, weights) = (self.columns.div_ceil(LANES), weights.as_chunks_mut::<LANES>().0);
        let count = weights.len() / (2 * vectors);
        for (first, delta) in (0..).step_by(HEIGHT).zip(delta.chunks(HEIGHT * width)) {
            let z = self.tile(rows, first, vectors);
            for (pair, units) in weights.chunks_exact_mut(2 * vectors).enumerate() {
                self.prefetch_part(l, rows, [first + 2, first + 3], [pair, count]);
                let mut factors = [l.constant(0.0); LANES];
                for (at, factor) in factors.iter_mut().enumerate() {
                    *factor = l.splat(
                        delta
                            .get(at / 2 * width + 2 * pair + at % 2)
                            .copied()
                            .unwrap_or(L::Real::ZERO),
                    );
                }
                let (a, b) = units.split_at_mut(vectors);
                let b = &mut b[..vectors];
                for j in 0..vectors {
                    let (mut sum_a, mut sum_b) = (l.load(&a[j]), l.load(&b[j]));
                    for row in 0..HEIGHT {
                        let z = load::<L, E, SQUARED>(l, &z[row][j]);
                        sum_a = l.mul_add(z, factors[2 * row], sum_a);
                        sum_b = l.mul_add(z, factors[2 * row + 1], sum_b);
                    }
                    (a[j], b[j]) = (l.store(sum_a), l.store(sum_b));
                }
            }
        }
    }
}
