//! Sets of terms, and how they are drawn.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rand::RngExt;

/// The generator behind every random choice. Its stream is fixed, so seeds stay valid.
pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

/// A set of terms of a finite sum, in ascending order. Clones share their memory.
#[derive(Clone, Debug)]
pub struct Sample {
    len: usize,
    /// `None` for the terms `0..len`.
    indices: Option<Arc<OnceLock<Vec<u32>>>>,
    /// How to list the terms when first asked. A process that holds a part of the terms lists only
    /// that part.
    strata: Option<Strata>,
}

impl Sample {
    /// All the terms of a sum of `terms` terms.
    pub fn all(terms: usize) -> Self {
        Self { len: terms, indices: None, strata: None }
    }

    /// The given terms, each once.
    pub fn from_indices(mut indices: Vec<u32>) -> Self {
        indices.sort_unstable();
        indices.dedup();
        Self::from_ascending(indices)
    }

    pub(crate) fn from_ascending(indices: Vec<u32>) -> Self {
        Self { len: indices.len(), indices: Some(Arc::new(indices.into())), strata: None }
    }

    /// The number of terms.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no terms.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The terms in ascending order, or `None` if they are all of `0..len`.
    pub fn indices(&self) -> Option<&[u32]> {
        let list = || self.strata.map(|strata| strata.list(0..strata.count)).unwrap_or_default();
        Some(self.indices.as_ref()?.get_or_init(list))
    }

    /// The terms in ascending order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = usize> + Clone + '_ {
        let indices = self.indices();
        (0..self.len).map(move |at| indices.map_or(at, |indices| indices[at] as usize))
    }

    /// Whether one sample is a clone of the other: a test in O(1) for caches.
    pub(crate) fn is_clone_of(&self, other: &Self) -> bool {
        match (&self.indices, &other.indices) {
            (Some(ours), Some(theirs)) => Arc::ptr_eq(ours, theirs),
            (None, None) => self.len == other.len,
            _ => false,
        }
    }

    /// `size` of `terms` terms, uniformly without replacement.
    pub(crate) fn uniform(terms: usize, size: usize, random: &mut Random) -> Self {
        let mut sample = Self::all(0);
        sample.redraw(terms, size, random);
        sample
    }

    /// Replaces this sample by a uniform one, in its own memory where that is not shared.
    pub(crate) fn redraw(&mut self, terms: usize, size: usize, random: &mut Random) {
        if size >= terms {
            *self = Self::all(terms);
        } else if let Some(list) = self.indices.as_mut().and_then(|i| Arc::get_mut(i)?.get_mut()) {
            draw_uniform(terms, size, random, list);
            (self.len, self.strata) = (size, None);
        } else {
            let mut list = Vec::new();
            draw_uniform(terms, size, random, &mut list);
            *self = Self::from_ascending(list);
        }
    }

    /// One random term from each of `size` equal stretches of `terms` terms. Sorted data are
    /// thereby sampled in proportion, and the indices come out in order without a sort.
    ///
    /// A large sample takes a short run of terms from each stretch, since memory delivers those at
    /// little more than the cost of one. Its size is then rounded down to whole runs.
    pub(crate) fn stratified(terms: usize, size: usize, random: &mut Random) -> Self {
        if size >= terms {
            return Self::all(terms);
        }
        let run = (size >> 16).clamp(1, 16);
        let strata = Strata::new(terms, size / run, run, random.random());
        Self { len: strata.count * run, indices: Some(Arc::default()), strata: Some(strata) }
    }

    /// The others of `terms` terms.
    pub(crate) fn complement(&self, terms: usize) -> Self {
        let mut ours = self.iter().peekable();
        let others = (0..terms).filter(|&term| ours.next_if_eq(&term).is_none());
        Self::from_ascending(others.map(|term| term as u32).collect())
    }

    /// The terms at the given positions within this sample.
    pub(crate) fn select(&self, positions: &Self) -> Self {
        match (self.indices(), positions.len == self.len) {
            (_, true) => self.clone(),
            (None, false) => positions.clone(),
            (Some(ours), false) => {
                Self::from_ascending(positions.iter().map(|at| ours[at]).collect())
            }
        }
    }

    /// The terms that fall in `share`, counted from its start.
    pub(crate) fn within(&self, share: Range<usize>) -> Self {
        let listed;
        let indices = if let Some(strata) = self.strata {
            listed = strata.list(strata.covering(&share));
            &listed
        } else if let Some(indices) = self.indices() {
            indices
        } else {
            return Self::all(share.end.min(self.len).saturating_sub(share.start));
        };
        let [from, to] =
            [share.start, share.end].map(|end| indices.partition_point(|&i| (i as usize) < end));
        Self::from_ascending(indices[from..to].iter().map(|i| i - share.start as u32).collect())
    }
}

/// Draws `size < terms` distinct indices in ascending order.
fn draw_uniform(terms: usize, size: usize, random: &mut Random, list: &mut Vec<u32>) {
    list.clear();
    if size < terms / 512 || size == 1 {
        // Repeats are rare, and a bit for each term would cost more than the sort.
        while list.len() < size {
            let missing = size - list.len();
            list.extend((0..missing).map(|_| random.random_range(0..terms as u32)));
            list.sort_unstable();
            list.dedup();
        }
        return;
    }
    // Floyd's algorithm, with one bit for each term.
    let mut taken = vec![0u64; terms.div_ceil(64)];
    for last in terms - size..terms {
        let drawn = random.random_range(0..=last as u32) as usize;
        let term = if taken[drawn / 64] >> (drawn % 64) & 1 == 0 { drawn } else { last };
        taken[term / 64] |= 1 << (term % 64);
    }
    list.reserve(size);
    for (word, mut bits) in taken.into_iter().enumerate() {
        while bits != 0 {
            list.push(64 * word as u32 + bits.trailing_zeros());
            bits &= bits - 1;
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Strata {
    count: usize,
    /// Terms per stratum, with 32 fractional bits.
    width: u64,
    /// Consecutive terms taken from each stratum.
    run: usize,
    seed: u64,
}

impl Strata {
    fn new(terms: usize, count: usize, run: usize, seed: u64) -> Self {
        Self { count, run, width: ((terms as u64) << 32).div_ceil(count as u64), seed }
    }

    fn list(&self, strata: Range<usize>) -> Vec<u32> {
        let start = |stratum: u64| (stratum * self.width) >> 32;
        let draw = |stratum: u64| {
            let length = start(stratum + 1) - start(stratum) - (self.run as u64 - 1);
            (start(stratum) + (((scramble(self.seed, stratum) >> 32) * length) >> 32)) as u32
        };
        let mut list = Vec::with_capacity(strata.len() * self.run);
        strata
            .map(|stratum| draw(stratum as u64))
            .for_each(|first| list.extend(first..first + self.run as u32));
        list
    }

    fn covering(&self, terms: &Range<usize>) -> Range<usize> {
        let stratum = |term: usize| (((term as u64) << 32) / self.width) as usize;
        stratum(terms.start)..(stratum(terms.end) + 2).min(self.count)
    }
}

/// The `index`th output of the SplitMix64 generator: random bits that any thread can compute alone.
#[inline(always)]
pub(crate) fn scramble(seed: u64, index: u64) -> u64 {
    let mut bits = seed.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    type Draw = fn(usize, usize, &mut Random) -> Sample;
    const DRAWS: [Draw; 2] = [Sample::uniform, Sample::stratified];

    #[test]
    fn samples_ascend_within_the_terms_and_have_the_size_asked_for() {
        let mut random = Random::seed_from_u64(1);
        let sizes = [
            (1, 1),
            (2, 1),
            (7, 6),
            (1000, 333),
            (100_000, 150),
            (140_000, 131_072),
            (u32::MAX as usize, 99),
        ];
        for (draw, (terms, size)) in DRAWS.iter().flat_map(|d| sizes.map(|size| (d, size))) {
            let drawn: Vec<usize> = draw(terms, size, &mut random).iter().collect();
            assert_eq!(drawn.len(), size);
            assert!(drawn.is_sorted_by(|a, b| a < b) && drawn[size - 1] < terms);
        }
    }

    #[test]
    fn every_term_is_equally_likely() {
        let mut random = Random::seed_from_u64(2);
        for draw in DRAWS {
            let mut counts = [0; 20];
            for _ in 0..20_000 {
                draw(20, 5, &mut random).iter().for_each(|term| counts[term] += 1);
            }
            // Five standard deviations of a binomial count.
            assert!(counts.iter().all(|count| (4690..5310).contains(count)), "{counts:?}");
        }
    }

    #[test]
    fn the_shares_of_a_sample_make_up_the_sample() {
        let mut random = Random::seed_from_u64(3);
        for (draw, size) in DRAWS.iter().flat_map(|d| [1, 37, 700, 1000].map(|size| (d, size))) {
            let sample = draw(1000, size, &mut random);
            let mut joined = Vec::new();
            for share in [0..0, 0..333, 333..334, 334..1000] {
                joined.extend(sample.within(share.clone()).iter().map(|at| at + share.start));
            }
            assert_eq!(joined, sample.iter().collect::<Vec<_>>());
        }
    }
}
