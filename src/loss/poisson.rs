//! Half the Poisson deviance: y log(y/μ) − y + μ, with μ = exp(η).

use super::definition::{Convexity, Derivatives, Dispersion, Facts, Scalar, Takes};
use super::exponential::{CAP, capped, excess, excess_of, exp, mean};
use crate::core::lanes::Lanes;
use crate::data::Domain;

#[derive(Default)]
pub(super) struct Loss;

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::Reals(Domain::NotNegative),
        curvature_bound: None,
        decay: None,
        // α stands for the mean μ (1 + δ), which is not negative if |δ| ≤ 1. The left side is then
        // μ [(1 + δ) log(1 + δ) − δ], which is at most μ δ².
        convexity: Convexity::Smooth { reach: 1.0 },
        likelihood: Some(Dispersion::Fixed),
        wgsl: include_str!("../../shaders/loss/poisson.wgsl"),
    };

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let score = score.min(CAP.0);
        let mean = score.exp();
        Derivatives::convex(excess(target, mean, score - target.ln()), mean - target, mean)
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let score = capped(l, score);
        let mean = exp(l, score);
        let value = excess_of(l, target, mean, l.sub(score, l.ln(target)));
        Derivatives::convex(value, l.sub(mean, target), mean)
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction[0] = mean(score);
    }
}
