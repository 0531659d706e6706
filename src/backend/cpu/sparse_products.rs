//! Z v and Zᵀ u for a block of sparse rows.
//!
//! A loop over a short row mostly costs the misprediction of its end. So consecutive short rows are
//! treated as one flat run of entries, and their borders are dealt with by masks and overlapping
//! stores. Indices are not checked again, since checking is most of what is left to do for an entry.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::rows::Rows;
use super::table::{BLOCK, Element, Sparse, load};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;

/// Listed rows are prefetched this many positions ahead.
const AHEAD: usize = 8;
/// The most entries in a flat run.
const RUN: usize = 1536;
/// The entries of a row that are handled without a branch.
const STEP: usize = 2 * LANES;

/// Any `STEP` consecutive elements are a mask of leading ones.
const MASKS: [f32; 2 * STEP] = {
    let (mut masks, mut at) = ([0.0; 2 * STEP], 0);
    while at < STEP {
        masks[at] = 1.0;
        at += 1;
    }
    masks
};

#[inline(always)]
fn widen<T: Real, E: Element, const SQUARED: bool>(value: E) -> T {
    let value: T = value.widen();
    if SQUARED { value * value } else { value }
}

/// Clearing the room for the longest run would take a twelfth of a pass over one-hot rows.
#[inline(always)]
fn zeros<T: Real>(room: &mut [MaybeUninit<T>]) -> &mut [T] {
    room.fill(MaybeUninit::new(T::ZERO));
    // SAFETY: every element has just been written.
    unsafe { room.assume_init_mut() }
}

impl<E: Element> Sparse<'_, E> {
    /// Prefetches the entries of the listed row that comes some positions after `at`, and the offset
    /// of one further on. Rows in order need no help.
    #[inline(always)]
    pub fn prefetch_after<L: Lanes>(&self, l: L, rows: Rows<'_>, at: usize) {
        let (None, Some(next)) = (rows.range(), rows.later(at + AHEAD)) else { return };
        l.prefetch(self.offsets.as_ptr().wrapping_add(rows.later(at + 2 * AHEAD).unwrap_or(0)));
        let (start, end) = (self.offsets[next] as usize, self.offsets[next + 1] as usize);
        let line = |entry: usize| {
            l.prefetch_far(self.indices.as_ptr().wrapping_add(entry));
            l.prefetch_far(self.values.as_ptr().wrapping_add(entry));
        };
        line(start);
        line(end);
        // The processor follows a longer row by itself.
        let mut entry = start + 16;
        while entry < end.min(start + 256) {
            line(entry);
            entry += 16;
        }
    }

    /// The offsets of the rows and their entries, if they make a flat run that can be read in whole
    /// vectors.
    #[inline(always)]
    fn run(&self, rows: Rows<'_>) -> Option<(&[u64], Range<usize>)> {
        let offsets = &self.offsets[rows.range()?.start..][..=rows.len];
        let entries = offsets[0] as usize..offsets[rows.len] as usize;
        (entries.len() <= RUN && entries.end + LANES <= self.values.len())
            .then_some((offsets, entries))
    }

    #[inline(always)]
    pub fn times<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        vector: &[L::Real],
        out: &mut [L::Real; BLOCK],
    ) {
        let vector = &vector[..self.columns];
        // SAFETY: every index is below `self.columns`, the length of `vector`.
        let weight = |column: u32| unsafe { *vector.get_unchecked(column as usize) };
        if let Some((offsets, entries)) = self.run(rows) {
            let mut room = [MaybeUninit::uninit(); RUN + STEP];
            let products = zeros(&mut room[..entries.len() + STEP]);
            let padded = entries.start..entries.start + entries.len().next_multiple_of(LANES);
            let vectors = self.indices[padded.clone()]
                .as_chunks::<LANES>()
                .0
                .iter()
                .zip(self.values[padded].as_chunks().0);
            for (product, (indices, values)) in products.as_chunks_mut().0.iter_mut().zip(vectors) {
                let mut weights = [L::Real::ZERO; LANES];
                (0..LANES).for_each(|i| weights[i] = weight(indices[i]));
                *product = l.store(l.mul(l.load(&weights), load::<L, E, SQUARED>(l, values)));
            }
            return sum_rows(l, products, offsets, out);
        }
        for (at, out) in out[..rows.len].iter_mut().enumerate() {
            self.prefetch_after(l, rows, at);
            let (indices, values) = self.row(rows.get(at));
            let ((indices, last_indices), (values, last_values)) =
                (indices.as_chunks::<4>(), values.as_chunks::<4>());
            let mut sums = [L::Real::ZERO; 4];
            for (indices, values) in indices.iter().zip(values) {
                (0..4).for_each(|i| {
                    sums[i] += weight(indices[i]) * widen::<_, E, SQUARED>(values[i])
                });
            }
            for (&column, &value) in last_indices.iter().zip(last_values) {
                sums[0] += weight(column) * widen::<_, E, SQUARED>(value);
            }
            *out = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
    }

    #[inline(always)]
    pub fn add_rows<L: Lanes, Sum: Real, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        u: &[L::Real; BLOCK],
        total: &mut [Sum],
    ) {
        let total = &mut total[..self.columns];
        // SAFETY: every index is below `self.columns`, the length of `total`.
        let mut add =
            |column: u32, term: Sum| *unsafe { total.get_unchecked_mut(column as usize) } += term;
        if let Some((offsets, entries)) = self.run(rows) {
            let mut room = [MaybeUninit::uninit(); RUN + STEP];
            let terms = zeros(&mut room[..entries.len() + STEP]);
            for (ends, &u) in offsets.windows(2).zip(u) {
                let (mut at, end) =
                    (ends[0] as usize - entries.start, ends[1] as usize - entries.start);
                loop {
                    terms[at..at + STEP].as_chunks_mut().0.fill(l.store(l.splat(u)));
                    at += STEP;
                    if at >= end {
                        break;
                    }
                }
            }
            let values =
                self.values[entries.start..][..entries.len().next_multiple_of(LANES)].as_chunks().0;
            for (terms, values) in terms.as_chunks_mut().0.iter_mut().zip(values) {
                *terms = l.store(l.mul(l.load(terms), load::<L, E, SQUARED>(l, values)));
            }
            return self.indices[entries]
                .iter()
                .zip(&*terms)
                .for_each(|(&column, &term)| add(column, Sum::round_from(term.into())));
        }
        // Beyond a hinge, many rows have nothing to add.
        for (at, &u) in u[..rows.len].iter().enumerate().filter(|(_, u)| **u != L::Real::ZERO) {
            let ((indices, values), u) = (self.row(rows.get(at)), Sum::round_from(u.into()));
            for (&column, &value) in indices.iter().zip(values) {
                add(column, u * widen::<Sum, E, SQUARED>(value));
            }
        }
    }
}

/// Sums the elements of each row of a flat run.
#[inline(always)]
fn sum_rows<L: Lanes>(l: L, run: &[L::Real], offsets: &[u64], out: &mut [L::Real; BLOCK]) {
    let zero = l.constant(0.0);
    for (group, out) in
        out.as_chunks_mut().0.iter_mut().take((offsets.len() - 1).div_ceil(LANES)).enumerate()
    {
        let mut sums = [zero; LANES];
        for (sum, ends) in sums.iter_mut().zip(offsets[LANES * group..].windows(2)) {
            let (mut at, end) = ((ends[0] - offsets[0]) as usize, (ends[1] - offsets[0]) as usize);
            loop {
                let (elements, masks) = (
                    run[at..at + STEP].as_chunks().0,
                    MASKS[STEP - STEP.min(end - at)..][..STEP].as_chunks().0,
                );
                let low = l.mul_add(l.load(&elements[0]), l.load_f32(&masks[0]), *sum);
                *sum = l.mul_add(l.load(&elements[1]), l.load_f32(&masks[1]), low);
                at += STEP;
                if at >= end {
                    break;
                }
            }
        }
        *out = l.store(l.sums(sums));
    }
}
