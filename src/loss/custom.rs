//! A loss that the caller defines.

use super::definition::{Block, Convexity, Derivatives, Facts, Takes};
use crate::CurvatureKind;
use crate::core::real::Real;
use crate::data::Domain;

/// A loss of your own, of one score and a real target, for [`Training::loss`](crate::Training::loss).
///
/// It must never be negative, since gaps are relative to F. [`Resident::check_loss`] tests its
/// derivatives, and that its two forms agree. `examples/huber.rs` has a whole one.
///
/// [`Resident::check_loss`]: crate::Resident::check_loss
#[derive(Clone, Copy, Debug)]
pub struct CustomLoss {
    derivatives: fn(f64, f64, f64) -> [f64; 3],
    wgsl: &'static str,
    pub(super) parameter: f64,
    convex: bool,
}

impl CustomLoss {
    /// A convex loss.
    ///
    /// `derivatives(score, target, parameter)` gives its value, and its first and second derivatives
    /// with respect to the score. The second may jump, as Huber's does.
    ///
    /// `wgsl` gives the same to a GPU. It defines `fn loss(score: f32, goal: f32) -> Derivatives`,
    /// which returns `derivatives(value, first, second)`, and may read the constant `PARAMETER`.
    pub fn new(derivatives: fn(f64, f64, f64) -> [f64; 3], wgsl: &'static str) -> Self {
        Self { derivatives, wgsl, parameter: 0.0, convex: true }
    }

    /// Sets the number that both forms are given; 0 by default.
    #[must_use]
    pub fn with_parameter(self, parameter: f64) -> Self {
        Self { parameter, ..self }
    }

    /// Declares that the loss is not convex. A fit then ends at a stationary point, with no
    /// certificate, and takes no L1 penalty.
    #[must_use]
    pub fn nonconvex(self) -> Self {
        Self { convex: false, ..self }
    }

    pub(super) fn facts(self) -> Facts {
        Facts {
            takes: Takes::Reals(Domain::Any),
            curvature_bound: None,
            decay: None,
            convexity: if self.convex { Convexity::Kinked } else { Convexity::None },
            likelihood: None,
            wgsl: self.wgsl,
        }
    }

    /// The value, the slope and the curvature.
    pub(super) fn at(self, score: f64, target: f64, kind: CurvatureKind) -> [f64; 3] {
        let [value, slope, hessian] = (self.derivatives)(score, target, self.parameter);
        // Where a loss is straight, Newton's step would be endless. This gives it a little of the
        // curvature of the parabola that has its value and slope, and a minimum of zero.
        let gauss_newton = hessian.abs().max(0.025 * slope * slope / value.max(1e-30));
        let found = Derivatives { value, slope, hessian, gauss_newton };
        [value, slope, found.curvature(kind)]
    }

    /// Row by row. The padding, and rows of weight 0, are not shown to the caller's function.
    pub(super) fn block<T: Real>(self, block: Block<'_, T>) -> f64 {
        let (curvatures, kind) = block.curvatures.unwrap_or((&mut [], CurvatureKind::Hessian));
        let mut total = 0.0;
        for (at, score) in block.scores.iter_mut().enumerate() {
            let [value, slope, curvature] = match block.weights[at].into() {
                0.0 => [0.0; 3],
                weight => {
                    self.at((*score).into(), block.targets[at].into(), kind).map(|v| weight * v)
                }
            };
            (total, *score) = (total + value, T::round_from(slope));
            if let Some(out) = curvatures.get_mut(at) {
                *out = T::round_from(curvature);
            }
        }
        total
    }
}
