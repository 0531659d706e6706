//! Sigmoid least squares: the square of the probability given to the wrong class.

use super::definition::{Convexity, Derivatives, Facts, Scalar, Takes};
use crate::core::lanes::Lanes;
use crate::core::special::sigmoid;

#[derive(Default)]
pub(super) struct Loss;

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::TwoClasses,
        curvature_bound: Some(0.25),
        decay: None,
        convexity: Convexity::None,
        likelihood: None,
        wgsl: include_str!("../../shaders/loss/nls.wgsl"),
    };

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let sign = 2.0 * target - 1.0;
        let (right, wrong) = (sigmoid(sign * score), sigmoid(-sign * score));
        let spread = right * wrong;
        Derivatives {
            value: wrong * wrong,
            slope: -2.0 * sign * wrong * spread,
            hessian: 2.0 * wrong * spread * (2.0 * right - wrong),
            gauss_newton: 2.0 * spread * spread,
        }
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let against = l.mul_add(target, l.constant(-2.0), l.constant(1.0));
        let [wrong, right, _] = l.sigmoids(l.mul(against, score));
        let spread = l.mul(right, wrong);
        let steepness = l.mul(l.add(wrong, wrong), spread);
        Derivatives {
            value: l.mul(wrong, wrong),
            slope: l.mul(against, steepness),
            hessian: l.mul(steepness, l.sub(l.add(right, right), wrong)),
            gauss_newton: l.mul(l.add(spread, spread), spread),
        }
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction.copy_from_slice(&[sigmoid(-score), sigmoid(score)]);
    }
}
