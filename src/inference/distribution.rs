//! The two tails of Student's t, and of the normal distribution as its limit.

use std::f64::consts::SQRT_2;

use special::{Beta, Error};

pub(super) struct Distribution {
    freedom: f64,
}

impl Distribution {
    pub fn new(freedom: f64) -> Self {
        Self { freedom }
    }

    /// The probability of a statistic at least this far from zero.
    pub fn tails(&self, statistic: f64) -> f64 {
        let (freedom, square) = (self.freedom, statistic * statistic);
        if !square.is_finite() {
            return 0.0;
        }
        if freedom < 1e4 {
            let half = freedom / 2.0;
            return (freedom / (freedom + square)).inc_beta(half, 0.5, half.ln_beta(0.5));
        }
        // The incomplete beta function loses digits here, where Hill's (1970) expansion needs one term.
        let half = freedom - 0.5;
        let y = if freedom.is_finite() { half * (square / freedom).ln_1p() } else { square };
        (y.sqrt() * (1.0 + (y + 3.0) / (48.0 * half * half)) / SQRT_2).compl_error()
    }

    /// The statistic whose tails have a probability, of at least 0.01.
    pub fn beyond(&self, probability: f64) -> f64 {
        let halve = |[low, high]: [f64; 2], _| match low.midpoint(high) {
            middle if self.tails(middle) > probability => [middle, high],
            middle => [low, middle],
        };
        (0..60).fold([0.0, 100.0], halve)[0]
    }
}

#[cfg(test)]
mod tests {
    use super::Distribution;

    /// The values are SciPy's.
    #[test]
    fn tails_and_intervals_are_right_to_eight_digits() {
        for (freedom, statistic, tails, width) in [
            (1.0, 3.0, 2.0483276470e-01, 12.7062047362),
            (9.0, -0.2, 8.4592663931e-01, 2.2621571628),
            (300.0, 12.0, 2.3191247536e-27, 1.9679030113),
            (9999.0, 1.7, 8.9162025838e-02, 1.9602012636),
            (10000.0, 1.7, 8.9162022728e-02, 1.9602012399),
            (700000.0, 20.0, 5.8326501382e-89, 1.9599673735),
            (f64::INFINITY, -4.0, 6.3342483666e-05, 1.9599639845),
        ] {
            let distribution = Distribution::new(freedom);
            assert!((distribution.tails(statistic) / tails - 1.0).abs() < 1e-8, "{freedom}");
            assert!((distribution.beyond(0.05) / width - 1.0).abs() < 1e-8, "{freedom}");
        }
    }
}
