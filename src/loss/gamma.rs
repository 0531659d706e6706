//! Half the gamma deviance: log(μ/y) + y/μ − 1, with μ = exp(η).

use super::definition::{Convexity, Derivatives, Dispersion, Facts, Scalar, Takes};
use super::exponential::{CAP, capped, excess, excess_of, exp, mean};
use crate::core::lanes::Lanes;
use crate::data::Domain;

#[derive(Default)]
pub(super) struct Loss;

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::Reals(Domain::Positive),
        curvature_bound: None,
        decay: None,
        // This is Poisson's loss for a count of 1 and the score log y − η.
        convexity: Convexity::Smooth { reach: 1.0 },
        likelihood: Some(Dispersion::Estimated),
        wgsl: include_str!("../../shaders/loss/gamma.wgsl"),
    };

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let exponent = (target.ln() - score).min(CAP.0);
        let ratio = exponent.exp();
        Derivatives::convex(excess(1.0, ratio, exponent), -exponent.exp_m1(), ratio)
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let (exponent, one) = (capped(l, l.sub(l.ln(target), score)), l.constant(1.0));
        let ratio = exp(l, exponent);
        Derivatives::convex(excess_of(l, one, ratio, exponent), l.sub(one, ratio), ratio)
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction[0] = mean(score);
    }
}
