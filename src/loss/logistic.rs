//! The logistic loss, log(1 + exp(−t)), where t is the score signed so that positive is right.

use super::definition::{Convexity, Derivatives, Dispersion, Facts, Scalar, Takes};
use crate::core::lanes::Lanes;
use crate::core::special::sigmoid;

#[derive(Default)]
pub(super) struct Loss;

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::TwoClasses,
        curvature_bound: Some(0.25),
        decay: Some(1.0),
        // With p the probability, α stands for q = p + p (1 − p) δ, which is one too if |δ| ≤ 1. The
        // left side is then the divergence KL(q, p), which is at most χ²(q, p) = p (1 − p) δ².
        convexity: Convexity::Smooth { reach: 1.0 },
        likelihood: Some(Dispersion::Fixed),
        wgsl: include_str!("../../shaders/loss/logistic.wgsl"),
    };

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let sign = 2.0 * target - 1.0;
        // Both are computed directly: 1 - right would lose a small `wrong` to rounding.
        let (right, wrong) = (sigmoid(sign * score), sigmoid(-sign * score));
        let value = (-sign * score).max(0.0) + (-score.abs()).exp().ln_1p();
        Derivatives::convex(value, -sign * wrong, right * wrong)
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let against = l.mul_add(target, l.constant(-2.0), l.constant(1.0));
        let error = l.mul(against, score);
        let [wrong, right, decay] = l.sigmoids(error);
        let value = l.add(l.ln_1p(decay), l.max(l.constant(0.0), error));
        Derivatives::convex(value, l.mul(against, wrong), l.mul(right, wrong))
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction.copy_from_slice(&[sigmoid(-score), sigmoid(score)]);
    }
}
