//! Splits a sample into parts, and spreads the parts over threads.
//!
//! The parts depend on the problem alone, and their results are added in order, so no result
//! depends on the number of threads.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::Sample;

/// Consecutive rows of a sample.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    /// Those of the whole sample.
    indices: Option<&'a [u32]>,
    /// The position of the first row in the sample.
    pub start: usize,
    pub len: usize,
}

impl<'a> Rows<'a> {
    pub fn of(sample: &'a Sample) -> Self {
        Self { indices: sample.indices(), start: 0, len: sample.len() }
    }

    pub fn listed(indices: &'a [u32]) -> Self {
        Self { indices: Some(indices), start: 0, len: indices.len() }
    }

    /// The row at position `at`.
    #[inline(always)]
    pub fn get(&self, at: usize) -> usize {
        self.indices.map_or(self.start + at, |indices| indices[self.start + at] as usize)
    }

    /// The listed rows that come `distance` positions after these, as far as there are any.
    #[inline(always)]
    pub fn listed_ahead(&self, distance: usize) -> &'a [u32] {
        let rest =
            self.indices.and_then(|all| all.get(self.start + distance..)).unwrap_or_default();
        &rest[..self.len.min(rest.len())]
    }

    /// The rows as a range, if they are not listed.
    #[inline(always)]
    pub fn range(&self) -> Option<Range<usize>> {
        self.indices.is_none().then_some(self.start..self.start + self.len)
    }

    #[inline(always)]
    pub fn slice(&self, start: usize, len: usize) -> Self {
        Self { start: self.start + start, len: len.min(self.len - start), ..*self }
    }

    #[inline(always)]
    pub fn chunks(self, len: usize) -> impl ExactSizeIterator<Item = Self> + Send {
        (0..self.len.div_ceil(len)).map(move |chunk| self.slice(chunk * len, len))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Workers {
    /// 0 for all of the pool's.
    pub threads: usize,
}

impl Workers {
    /// Multiplications that make a part worth handing to another thread.
    const LEAST_WORK: usize = 1 << 16;
    const MOST_PARTS: usize = 256;

    pub fn count(self) -> usize {
        let pool = rayon::current_num_threads();
        if self.threads == 0 { pool } else { self.threads.min(pool) }
    }

    /// The rows in each part, given the multiplications that a row takes, and those that clearing
    /// and adding up the result of a part are worth.
    pub fn part_len(rows: usize, row_work: usize, result_work: usize) -> usize {
        let parts = rows.saturating_mul(row_work) / Self::LEAST_WORK.max(16 * result_work);
        // A power of two divides evenly among most numbers of threads.
        let parts = 1 << parts.clamp(1, Self::MOST_PARTS).ilog2();
        rows.div_ceil(parts).next_multiple_of(8)
    }

    /// Calls `task` on each part. The calling thread takes its share, so a single part costs no
    /// hand-off.
    pub fn for_each<P>(
        self,
        parts: impl ExactSizeIterator<Item = P> + Send,
        task: impl Fn(P) + Sync,
    ) {
        let helpers = if parts.len() > 1 { self.count().min(parts.len()) - 1 } else { 0 };
        if helpers == 0 {
            return parts.for_each(task);
        }
        let queue = Mutex::new(parts);
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work = || std::iter::from_fn(next).for_each(&task);
        rayon::in_place_scope(|scope| {
            (0..helpers).for_each(|_| scope.spawn(|_| work()));
            work();
        });
    }
}

/// Makes `buffer` hold `len` zeros, in its own memory once it has been that long.
pub(super) fn clear<T: bytemuck::Zeroable + Clone>(buffer: &mut Vec<T>, len: usize) {
    buffer.clear();
    buffer.resize(len, T::zeroed());
}

/// The first `count` elements, made as needed and kept for later calls.
pub(super) fn reuse<T: Default>(pool: &mut Vec<T>, count: usize) -> &mut [T] {
    pool.resize_with(pool.len().max(count), T::default);
    &mut pool[..count]
}

/// For a sweep that needs nothing more for each part.
pub(super) fn no_extras() -> impl ExactSizeIterator<Item = ()> {
    std::iter::repeat_n((), usize::MAX)
}
