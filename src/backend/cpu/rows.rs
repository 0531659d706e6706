//! The rows of a sample, cut into parts for threads and into blocks for caches.

use std::ops::Range;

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

    /// The row at a position that may lie past these rows, if the sample has one there. The rows of
    /// a whole sample are taken to go on for ever, which suits a prefetch.
    #[inline(always)]
    pub fn later(&self, at: usize) -> Option<usize> {
        self.indices.map_or(Some(self.start + at), |all| Some(*all.get(self.start + at)? as usize))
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

    /// As [`Self::chunks`], each with its share of `memory`, which holds as much for every row.
    #[inline(always)]
    pub fn chunks_with<X: Send>(
        self,
        len: usize,
        mut memory: &mut [X],
    ) -> impl ExactSizeIterator<Item = (Self, &mut [X])> + Send {
        let per_row = memory.len() / self.len.max(1);
        let split =
            move |rows: Self| memory.split_off_mut(..rows.len * per_row).map(|own| (rows, own));
        self.chunks(len).map(split).map(|chunk| chunk.expect("the shares add up to the memory"))
    }
}

/// Makes `buffer` hold `len` zeros, in its own memory once it has been that long.
pub(super) fn clear<T: bytemuck::Zeroable + Clone>(buffer: &mut Vec<T>, len: usize) {
    buffer.clear();
    buffer.resize(len, T::zeroed());
}

/// Makes `buffer` hold `len` elements that start on a cache line, and returns them. It keeps what it
/// held if `len` is as before, and is zero elsewhere.
pub(super) fn aligned<T: bytemuck::Zeroable + Clone>(buffer: &mut Vec<T>, len: usize) -> &mut [T] {
    buffer.resize(len + 64 / size_of::<T>(), T::zeroed());
    let start = buffer.as_ptr().align_offset(64);
    &mut buffer[start..][..len]
}

/// The first `count` elements, made as needed and kept for later calls.
pub(super) fn reuse<T: Default>(pool: &mut Vec<T>, count: usize) -> &mut [T] {
    pool.resize_with(pool.len().max(count), T::default);
    &mut pool[..count]
}
