//! Half the Tweedie deviance for a power p between 1 and 2. With a = 2 − p and b = p − 1, it is
//! μᵃ/a + y/(b μᵇ) − yᵃ/(a b), for μ = exp(η): a rising exponential and a falling one.

use super::definition::{Convexity, Derivatives, Dispersion, Facts, Scalar, Takes};
use super::exponential::{CAP, capped, excess, excess_of, exp, mean};
use crate::core::lanes::Lanes;
use crate::core::real::Real;
use crate::data::Domain;

#[derive(Default)]
pub(super) struct Loss {
    a: f64,
    b: f64,
}

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::Reals(Domain::NotNegative),
        curvature_bound: None,
        decay: None,
        // Each exponential has Poisson's reach over its rate, which is under 1. The left side of a
        // sum is at most the sum of its terms'.
        convexity: Convexity::Smooth { reach: 1.0 },
        likelihood: Some(Dispersion::Estimated),
        wgsl: include_str!("../../shaders/loss/tweedie.wgsl"),
    };

    fn new(power: f64) -> Self {
        Self { a: 2.0 - power, b: power - 1.0 }
    }

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let (&Self { a, b }, scale) = (self, target.powf(self.a));
        let [up, down] = [a * score, target.ln() - b * score].map(|exponent| exponent.min(CAP.0));
        let (rising, falling, level) = (up.exp(), down.exp(), a * target.ln());
        let value =
            excess(scale, rising, up - level) / a + excess(scale, falling, down - level) / b;
        Derivatives::convex(value, rising - falling, a * rising + b * falling)
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let (a, b) = (l.splat(Real::round_from(self.a)), l.splat(Real::round_from(self.b)));
        let (zero, logarithm) = (l.constant(0.0), l.ln(target));
        let (up, down) = (capped(l, l.mul(a, score)), capped(l, l.sub(logarithm, l.mul(b, score))));
        let (level, sign) = (l.mul(a, logarithm), l.sub(l.constant(f32::MIN_POSITIVE), target));
        let scale = l.if_negative(sign, exp(l, level), zero);
        let (rising, falling) = (exp(l, up), l.if_negative(sign, exp(l, down), zero));
        let value = l.add(
            l.div(excess_of(l, scale, rising, l.sub(up, level)), a),
            l.div(excess_of(l, scale, falling, l.sub(down, level)), b),
        );
        Derivatives::convex(value, l.sub(rising, falling), l.mul_add(a, rising, l.mul(b, falling)))
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction[0] = mean(score);
    }
}
