//! Batches that go through all the terms once in each epoch.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use crate::Sample;
use crate::core::{Random, scramble};

/// The terms are cut into stretches that have one for each batch of an epoch, and each stretch hands
/// its terms out in an order of its own. So a batch ascends, sorted data are sampled in proportion, and
/// no list of all the terms is needed.
#[derive(Serialize, Deserialize)]
pub(super) struct Batches {
    terms: usize,
    /// The batches in an epoch.
    count: usize,
    /// For the batches left in this epoch, their places in a stretch before it is turned.
    places: Vec<u32>,
    /// Seeds how far each stretch is turned.
    turns: u64,
    random: Random,
}

impl Batches {
    /// Batches of at most `size` terms.
    pub fn new(terms: usize, size: usize, seed: u64) -> Self {
        let (count, random) = (terms.div_ceil(size), Random::seed_from_u64(seed));
        Self { terms, count, places: Vec::new(), turns: 0, random }
    }

    pub fn per_epoch(&self) -> usize {
        self.count
    }

    /// The size of the largest batch. The others lack at most one term.
    pub fn size(&self) -> usize {
        self.terms.div_ceil(self.count)
    }

    pub fn next(&mut self) -> Sample {
        if self.places.is_empty() {
            self.places.extend(0..self.count as u32);
            self.places.shuffle(&mut self.random);
            self.turns = self.random.random();
        }
        let (place, count) = (u64::from(self.places.pop().unwrap_or_default()), self.count as u64);
        let term = |stretch: u64| {
            let turned = place + (((scramble(self.turns, stretch) >> 32) * count) >> 32);
            stretch * count + if turned < count { turned } else { turned - count }
        };
        let terms = (0..self.size() as u64).map(term).filter(|&term| term < self.terms as u64);
        Sample::from_ascending(terms.map(|term| term as u32).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoch_has_each_term_once_and_differs_from_the_last() {
        for (terms, size) in [(1, 1), (7, 1), (10, 3), (1000, 64), (1000, 999), (5, 9)] {
            let mut batches = Batches::new(terms, size, 1);
            let [first, second] = [(); 2].map(|()| {
                let epoch = Vec::from_iter((0..batches.per_epoch()).map(|_| batches.next()));
                assert!(epoch.iter().all(|batch| (1..=size).contains(&batch.len())));
                assert!(epoch.iter().all(|batch| batch.iter().is_sorted()));
                Vec::from_iter(epoch.iter().flat_map(Sample::iter))
            });
            assert!(terms < 1000 || first != second);
            for mut epoch in [first, second] {
                epoch.sort_unstable();
                assert_eq!(epoch, Vec::from_iter(0..terms));
            }
        }
    }
}
