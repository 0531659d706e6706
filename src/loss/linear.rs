//! Least squares: ½ (y − η)².

use super::definition::{Convexity, Derivatives, Dispersion, Facts, Scalar, Takes};
use crate::core::lanes::Lanes;
use crate::data::Domain;

#[derive(Default)]
pub(super) struct Loss;

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::Reals(Domain::Any),
        curvature_bound: Some(1.0),
        decay: None,
        convexity: Convexity::Smooth { reach: f64::INFINITY },
        likelihood: Some(Dispersion::Estimated),
        wgsl: include_str!("../../shaders/loss/linear.wgsl"),
    };

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let error = score - target;
        Derivatives::convex(error * error / 2.0, error, 1.0)
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let error = l.sub(score, target);
        Derivatives::convex(l.mul(l.mul(error, l.constant(0.5)), error), error, l.constant(1.0))
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction[0] = score;
    }
}
