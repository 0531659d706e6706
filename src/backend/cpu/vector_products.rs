//! Z v and Zᵀ u for a block of rows, which stays in the first-level cache between the two.
//!
//! With `SQUARED`, each feature is replaced by its square.

use super::rows::{Rows, clear};
use super::table::{BLOCK, CACHE_LINE, Dense, Element, Table, by_layout, load, prefetch};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;

/// Listed rows are prefetched this many positions ahead.
const ROWS_AHEAD: usize = 24;
/// Up to this many columns, the loss takes about as long as either product.
const NARROW: usize = 128;

/// The stages of the work on a block. Each prefetches a part of the next block, since memory would
/// otherwise idle through all but the first.
#[derive(Clone, Copy)]
enum Stage {
    Margins,
    Losses,
    Sums,
}

/// The memory that follows a block, to be prefetched bit by bit.
pub(super) struct Stream {
    next: *const u8,
    /// Bytes for each group of eight narrow rows, and for each vector of eight wide ones.
    per_group: usize,
    per_vector: usize,
}

impl Stream {
    pub const NONE: Self = Self { next: std::ptr::null(), per_group: 0, per_vector: 0 };

    #[inline(always)]
    fn advance<L: Lanes>(&mut self, l: L, bytes: usize) {
        for line in 0..bytes.div_ceil(CACHE_LINE) {
            l.prefetch(self.next.wrapping_add(line * CACHE_LINE));
        }
        self.next = self.next.wrapping_add(bytes);
    }

    #[inline(always)]
    pub fn after_group<L: Lanes>(&mut self, l: L) {
        self.advance(l, self.per_group);
    }

    #[inline(always)]
    fn after_vector<L: Lanes>(&mut self, l: L) {
        if self.per_vector > 0 {
            self.advance(l, self.per_vector);
        }
    }
}

/// A sum of rows. Dense rows are added in the working precision, and moved to `total` before
/// rounding errors build up.
#[derive(Default)]
pub(super) struct RowSum<T> {
    recent: Vec<[T; LANES]>,
    recent_rows: usize,
    total: Vec<f64>,
}

impl<T: Real> RowSum<T> {
    /// Wide, sparse rows are limited by the size of the cache. So if a `rough` sum will do, they too
    /// are added in the working precision, and moved only at the end.
    pub fn clear(&mut self, table: &Table<'_>, rough: bool) {
        let (columns, recent) = by_layout!(table, t => (t.columns, true), t => (t.columns, rough && t.columns >= 1 << 15));
        clear(&mut self.recent, if recent { columns.div_ceil(LANES) } else { 0 });
        clear(&mut self.total, columns);
        self.recent_rows = 0;
    }

    #[inline(always)]
    pub fn total(&mut self) -> &[f64] {
        let recent = self.recent.as_flattened_mut();
        self.total.iter_mut().zip(&*recent).for_each(|(total, &recent)| *total += recent.into());
        recent.fill(T::ZERO);
        self.recent_rows = 0;
        &self.total
    }
}

impl Table<'_> {
    /// Rows in a block.
    pub fn block_len(&self) -> usize {
        by_layout!(self,
            dense => ((4096 / dense.columns).clamp(LANES, BLOCK) / LANES) * LANES,
            _sparse => BLOCK,
        )
    }

    /// Prefetches the listed row that comes some positions after this one.
    #[inline(always)]
    pub fn prefetch_row<L: Lanes>(&self, l: L, row: Rows<'_>) {
        by_layout!(self,
            dense => if let [ahead] = *row.listed_ahead(8) {
                prefetch(l, &dense.values[ahead as usize * dense.columns], dense.columns.min(64));
            },
            sparse => sparse.prefetch_after(l, row, 0),
        );
    }

    /// What to prefetch during the losses of a block.
    #[inline(always)]
    pub fn stream(&self, rows: Rows<'_>) -> Stream {
        by_layout!(self, dense => dense.stream(rows, Stage::Losses), _sparse => None)
            .unwrap_or(Stream::NONE)
    }

    /// out = Z v. `vector` is padded with zeros to whole lanes.
    pub fn times<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        vector: &[L::Real],
        out: &mut [L::Real; BLOCK],
    ) {
        by_layout!(self,
            dense => l.enable(#[inline(always)] || dense.times::<L, SQUARED>(l, rows, vector, out)),
            sparse => l.enable(#[inline(always)] || sparse.times::<L, SQUARED>(l, rows, vector, out)),
        );
    }

    /// sum += Zᵀ u.
    pub fn add_rows<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        u: &[L::Real; BLOCK],
        sum: &mut RowSum<L::Real>,
    ) {
        by_layout!(self,
            dense => l.enable(#[inline(always)] || dense.add_rows::<L, SQUARED>(l, rows, u, sum)),
            sparse => l.enable(#[inline(always)] || match sum.recent.as_flattened_mut() {
                [] => sparse.add_rows::<L, _, SQUARED>(l, rows, u, &mut sum.total),
                recent => sparse.add_rows::<L, _, SQUARED>(l, rows, u, recent),
            }),
        );
    }
}

impl<E: Element> Dense<'_, E> {
    /// A stage's part of the next block, unless the rows are too scattered to read what is between.
    #[inline(always)]
    fn stream(&self, rows: Rows<'_>, stage: Stage) -> Option<Stream> {
        let (first, end) = (rows.get(0), rows.get(rows.len - 1) + 1);
        if rows.len < LANES || 2 * (end - first) > 3 * rows.len {
            return None;
        }
        let bytes = (end - first) * self.columns * size_of::<E>();
        let (skip, per_group, per_vector) = match stage {
            _ if self.columns <= NARROW => {
                (stage as usize * bytes / 3, LANES * bytes / (3 * rows.len), 0)
            }
            Stage::Margins => (0, 0, LANES * LANES * size_of::<E>() / 2),
            Stage::Losses => return None,
            Stage::Sums => (bytes / 2, 0, LANES * LANES * size_of::<E>() / 2),
        };
        let next = self.values.as_ptr().wrapping_add(end * self.columns).wrapping_byte_add(skip);
        Some(Stream { next: next.cast(), per_group, per_vector })
    }

    /// Eight rows from position `first`.
    #[inline(always)]
    fn group(&self, rows: Rows<'_>, first: usize, vectors: usize) -> [&[[E; LANES]]; LANES] {
        if let Some(range) = rows.range()
            && let Some(group) = self.consecutive(range.start + first, vectors)
        {
            return group;
        }
        let mut group = [self.row(rows.get(first), vectors); LANES];
        for (at, row) in group.iter_mut().enumerate().skip(1) {
            *row = self.row(rows.get(first + at), vectors);
        }
        group
    }

    #[inline(always)]
    fn times<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        vector: &[L::Real],
        out: &mut [L::Real; BLOCK],
    ) {
        let (vector, zero) = (vector.as_chunks().0, l.constant(0.0));
        let (groups, rest) = out[..rows.len].as_chunks_mut::<LANES>();
        // Squares are wanted after the losses, in place of the sums.
        let stream = self.stream(rows, if SQUARED { Stage::Sums } else { Stage::Margins });
        let (scattered, mut stream) = (stream.is_none(), stream.unwrap_or(Stream::NONE));
        for (at, out) in groups.iter_mut().enumerate() {
            if scattered {
                let ahead =
                    rows.slice(LANES * at, LANES).listed_ahead(ROWS_AHEAD.min(2 * rows.len));
                for &row in ahead {
                    let start = self.values.as_ptr().wrapping_add(row as usize * self.columns);
                    prefetch(l, start, self.columns - 1);
                }
            }
            stream.after_group(l);
            let group = self.group(rows, LANES * at, vector.len());
            let mut sums = [zero; LANES];
            for (chunk, weights) in vector.iter().enumerate() {
                stream.after_vector(l);
                let weights = l.load(weights);
                for row in 0..LANES {
                    sums[row] =
                        l.mul_add(load::<L, E, SQUARED>(l, &group[row][chunk]), weights, sums[row]);
                }
            }
            *out = l.store(l.sums(sums));
        }
        for (at, out) in rest.iter_mut().enumerate() {
            let mut sum = zero;
            for (values, weights) in
                self.row(rows.get(LANES * groups.len() + at), vector.len()).iter().zip(vector)
            {
                sum = l.mul_add(load::<L, E, SQUARED>(l, values), l.load(weights), sum);
            }
            *out = l.store(l.sums([sum; LANES]))[0];
        }
    }

    #[inline(always)]
    fn add_rows<L: Lanes, const SQUARED: bool>(
        &self,
        l: L,
        rows: Rows<'_>,
        u: &[L::Real; BLOCK],
        sum: &mut RowSum<L::Real>,
    ) {
        let (groups, rest) = u[..rows.len].as_chunks::<LANES>();
        let vectors = sum.recent.len();
        let mut stream = self.stream(rows, Stage::Sums).unwrap_or(Stream::NONE);
        for (at, u) in groups.iter().enumerate() {
            stream.after_group(l);
            let group = self.group(rows, LANES * at, vectors);
            let mut factors = [l.constant(0.0); LANES];
            (0..LANES).for_each(|row| factors[row] = l.splat(u[row]));
            for (chunk, recent) in sum.recent.iter_mut().enumerate() {
                stream.after_vector(l);
                let mut part = l.mul(load::<L, E, SQUARED>(l, &group[0][chunk]), factors[0]);
                for row in 1..LANES {
                    part =
                        l.mul_add(load::<L, E, SQUARED>(l, &group[row][chunk]), factors[row], part);
                }
                *recent = l.store(l.add(l.load(recent), part));
            }
        }
        for (at, &u) in rest.iter().enumerate() {
            let row = self.row(rows.get(LANES * groups.len() + at), vectors);
            for (recent, values) in sum.recent.iter_mut().zip(row) {
                *recent = l.store(l.mul_add(
                    load::<L, E, SQUARED>(l, values),
                    l.splat(u),
                    l.load(recent),
                ));
            }
        }
        sum.recent_rows += rows.len;
        if sum.recent_rows >= 256 {
            sum.total();
        }
    }
}
