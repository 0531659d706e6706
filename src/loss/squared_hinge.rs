//! The squared hinge: max(0, 1 − y η)², where y is 1 for one class and −1 for the rest.

use super::definition::{Convexity, Derivatives, Facts, Scalar, Takes};
use crate::core::lanes::Lanes;

#[derive(Default)]
pub(super) struct Loss {
    class: f64,
}

impl Scalar for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::OneAgainstRest,
        curvature_bound: Some(2.0),
        decay: None,
        convexity: Convexity::Kinked,
        likelihood: None,
        wgsl: include_str!("../../shaders/loss/squared_hinge.wgsl"),
    };

    fn new(class: f64) -> Self {
        Self { class }
    }

    fn exact(&self, score: f64, target: f64) -> Derivatives<f64> {
        let sign = if target == self.class { 1.0 } else { -1.0 };
        let short = (1.0 - sign * score).max(0.0);
        Derivatives::convex(short * short, -2.0 * sign * short, 2.0 * f64::from(short > 0.0))
    }

    #[inline(always)]
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector> {
        let (zero, one, two) = (l.constant(0.0), l.constant(1.0), l.constant(2.0));
        let apart = l.sub(target, l.constant(self.class as f32));
        let against =
            l.if_negative(l.mul_add(apart, apart, l.constant(-0.5)), l.constant(-1.0), one);
        let short = l.max(zero, l.mul_add(against, score, one));
        let curvature = l.if_negative(l.sub(l.constant(f32::MIN_POSITIVE), short), two, zero);
        Derivatives::convex(l.mul(short, short), l.mul(l.mul(two, against), short), curvature)
    }

    fn predict(score: f64, prediction: &mut [f64]) {
        prediction.copy_from_slice(&[score <= 0.0, score > 0.0].map(f64::from));
    }
}
