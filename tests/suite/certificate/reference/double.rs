//! Numbers of about 32 digits, each the sum of two `f64` (Dekker, 1971).

use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Neg};

#[derive(Clone, Copy, Debug, Default)]
pub struct Double {
    high: f64,
    low: f64,
}

impl Double {
    pub fn rounded(self) -> f64 {
        self.high
    }

    fn exact_sum(a: f64, b: f64) -> Self {
        let high = a + b;
        let part_of_b = high - a;
        Self { high, low: (a - (high - part_of_b)) + (b - part_of_b) }
    }
}

impl From<f64> for Double {
    fn from(high: f64) -> Self {
        Self { high, low: 0.0 }
    }
}

impl<T: Into<Double>> Add<T> for Double {
    type Output = Self;

    fn add(self, other: T) -> Self {
        let other = other.into();
        let sum = Self::exact_sum(self.high, other.high);
        Self::exact_sum(sum.high, sum.low + self.low + other.low)
    }
}

impl<T: Into<Double>> AddAssign<T> for Double {
    fn add_assign(&mut self, other: T) {
        *self = *self + other;
    }
}

impl Mul<f64> for Double {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        let high = self.high * factor;
        Self::exact_sum(high, self.high.mul_add(factor, -high) + self.low * factor)
    }
}

impl Neg for Double {
    type Output = Self;

    fn neg(self) -> Self {
        Self { high: -self.high, low: -self.low }
    }
}

impl Sum for Double {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::default(), Add::add)
    }
}

pub fn widened(numbers: &[f64]) -> Vec<Double> {
    numbers.iter().map(|&number| number.into()).collect()
}

pub fn rounded(numbers: &[Double]) -> Vec<f64> {
    numbers.iter().map(|number| number.rounded()).collect()
}
