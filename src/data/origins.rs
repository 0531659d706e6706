//! Features whose values lie close together far from zero, such as time stamps.
//!
//! Rounding them to `f32` would erase their differences. So a value from their middle, the origin,
//! is taken off in `f64`, and a matrix stores what is left. Models are still in the input's units.

use serde::{Deserialize, Serialize};

/// A column gets an origin if its offset would take 8 of the 24 bits of an `f32`.
const CROWDED: f64 = 256.0;
/// Whole numbers that start below this are taken to stay below 2²⁴, where `f32` holds them exactly.
#[cfg(feature = "io")]
const SMALL: f64 = 65536.0;

/// Pairs of a feature and its origin, in ascending order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origins(pub Vec<(usize, f64)>);

impl Origins {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The origin of a feature; 0 for most.
    pub fn of(&self, feature: usize) -> f64 {
        self.0.binary_search_by_key(&feature, |&(j, _)| j).map_or(0.0, |at| self.0[at].1)
    }

    /// The origin of each of so many features.
    pub fn of_each(&self, features: usize) -> Vec<f64> {
        let mut origins = vec![0.0; features];
        self.0.iter().for_each(|&(feature, origin)| origins[feature] = origin);
        origins
    }

    /// What the origins add to the score of a unit with these weights.
    pub fn score(&self, weights: &[f64]) -> f64 {
        self.0.iter().map(|&(feature, origin)| weights[feature] * origin).sum()
    }

    pub fn suit(&self, features: usize) -> bool {
        self.0.is_sorted_by(|a, b| a.0 < b.0)
            && self.0.iter().all(|&(feature, origin)| feature < features && origin.is_finite())
    }
}

/// The least and the greatest of some numbers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub low: f64,
    pub high: f64,
    /// Whether all are whole.
    pub whole: bool,
}

impl Span {
    /// `None` if there are no numbers. NaN is passed over.
    pub fn of(numbers: impl IntoIterator<Item = f64>) -> Option<Self> {
        let numbers = numbers.into_iter().filter(|number| !number.is_nan());
        numbers.map(Self::at).reduce(Self::join)
    }

    pub fn at(number: f64) -> Self {
        // The cast is much faster than `fract`, and any number too large for it is whole.
        let whole = number as i64 as f64 == number || number.abs() > 9e18;
        Self { low: number, high: number, whole }
    }

    pub fn join(self, other: Self) -> Self {
        let whole = self.whole && other.whole;
        Self { low: self.low.min(other.low), high: self.high.max(other.high), whole }
    }

    fn nearest_to_zero(self) -> f64 {
        self.low.abs().min(self.high.abs())
    }

    pub fn is_crowded(self) -> bool {
        CROWDED * (self.high - self.low) < self.nearest_to_zero()
    }

    /// Whether a column that starts with these numbers may lose much by being rounded as it is read.
    #[cfg(feature = "io")]
    pub fn needs_precision(self) -> bool {
        self.is_crowded() && !(self.whole && self.nearest_to_zero() < SMALL)
    }

    /// The origin of a column of just these numbers, if it needs one.
    pub fn origin(self) -> Option<f64> {
        (self.is_crowded() && self.low < self.high).then_some(self.low.midpoint(self.high))
    }
}
