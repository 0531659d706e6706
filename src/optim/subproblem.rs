//! The trust-region subproblem: minimise m(d) = gᵀd + ½ dᵀAd over ‖d‖ ≤ Δ, in the norm of a metric.

use std::rc::Rc;

use crate::Curvature;
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, dot, scaled};
use crate::curvature::Metric;

/// An approximate solution of the subproblem.
#[derive(Clone, Debug)]
pub(crate) struct Proposal {
    pub step: Vec<f64>,
    /// The length of the step in the trust region's norm.
    pub length: f64,
    /// m(0) − m(step).
    pub predicted: f64,
    pub on_boundary: bool,
    /// rᵀM⁻¹r for the residual r = g + A·step, if the step is inside the region.
    pub residual: f64,
}

/// An accepted trust-region step.
pub(crate) struct Step {
    pub point: Point,
    pub proposal: Proposal,
    pub gain: f64,
    /// The length of the last step that was rejected before it, if any was.
    pub rejected: Option<f64>,
}

/// The quadratic part of a model, with the way to minimise it.
pub(crate) enum Quadratic<'a> {
    /// A is the metric itself, so every solution is a multiple of this step, −A⁻¹g.
    Newton(Vec<f64>),
    /// A is known by its products.
    Krylov(Krylov<'a>),
}

pub(crate) struct Krylov<'a> {
    pub matrix: Box<dyn Curvature + 'a>,
    pub metric: Rc<dyn Metric + 'a>,
    pub max_steps: usize,
    pub enough: StopRule<'a>,
}

/// Whether CG should stop, asked after each step.
type StopRule<'a> = Box<dyn FnMut(&CgState<'_>) -> Result<bool> + 'a>;

/// The state of CG after a step.
pub(crate) struct CgState<'a> {
    pub residual: &'a [f64],
    /// The residual's length over the gradient's, both in the norm of M⁻¹.
    pub reduction: f64,
    pub predicted: f64,
}

impl Quadratic<'_> {
    pub fn solve(&mut self, gradient: &[f64], radius: f64) -> Result<Proposal> {
        match self {
            Self::Newton(step) => {
                let length = (-dot(gradient, step)).max(0.0).sqrt();
                let share = (radius / length).min(1.0);
                Ok(Proposal {
                    step: scaled(share, step),
                    length: share * length,
                    predicted: share * (1.0 - share / 2.0) * length * length,
                    on_boundary: share < 1.0,
                    residual: 0.0,
                })
            }
            Self::Krylov(krylov) => krylov.solve(gradient, radius),
        }
    }
}

impl Krylov<'_> {
    /// Preconditioned truncated CG (Steihaug, 1983), with one product per step. Lengths in the norm
    /// of M come from recurrences (Conn, Gould and Toint, section 7.5.1), so M is only ever solved
    /// with. The first step is the Cauchy step, and each later one gains more.
    pub fn solve(&mut self, gradient: &[f64], radius: f64) -> Result<Proposal> {
        let mut residual = gradient.to_vec();
        let mut solved = self.metric.solved(&residual);
        let mut direction = scaled(-1.0, &solved);
        let (mut step, mut product) = (vec![0.0; gradient.len()], vec![0.0; gradient.len()]);
        let initial = dot(&residual, &solved);
        // With d the step and p the direction: rᵀM⁻¹r, dᵀMd, dᵀMp and pᵀMp.
        let (mut rr, mut dd, mut dp, mut pp) = (initial, 0.0, 0.0, initial);
        let mut predicted = 0.0;

        for _ in 0..self.max_steps {
            if !rr.is_normal() || rr < 0.0 {
                break;
            }
            self.matrix.multiply(&direction, &mut product)?;
            let curvature = dot(&direction, &product);
            let curvature = if curvature.is_finite() { curvature } else { 0.0 };
            let room = radius * radius - dd;
            let to_boundary = room / (dp + (dp * dp + pp * room).sqrt());
            if curvature <= 0.0 || rr / curvature >= to_boundary {
                add_scaled(&mut step, to_boundary, &direction);
                predicted += to_boundary * (rr - to_boundary * curvature / 2.0);
                return Ok(Proposal {
                    step,
                    length: radius,
                    predicted,
                    on_boundary: true,
                    residual: rr,
                });
            }

            let alpha = rr / curvature;
            add_scaled(&mut step, alpha, &direction);
            add_scaled(&mut residual, alpha, &product);
            predicted += alpha * rr / 2.0;
            dd += alpha * (2.0 * dp + alpha * pp);

            solved.copy_from_slice(&residual);
            self.metric.solve(&mut solved);
            let previous = std::mem::replace(&mut rr, dot(&residual, &solved));
            let reduction = (rr / initial).sqrt();
            if (self.enough)(&CgState { residual: &residual, reduction, predicted })? {
                break;
            }
            let beta = rr / previous;
            direction.iter_mut().zip(&solved).for_each(|(p, solved)| *p = beta * *p - solved);
            dp = beta * (dp + alpha * pp);
            pp = rr + beta * beta * pp;
        }
        Ok(Proposal { step, length: dd.sqrt(), predicted, on_boundary: false, residual: rr })
    }
}

/// A symmetric matrix held row by row.
pub(crate) fn explicit(matrix: Vec<f64>) -> Box<dyn Curvature> {
    Box::new(move |vector: &[f64], product: &mut [f64]| {
        for (row, product) in matrix.chunks(vector.len()).zip(product) {
            *product = dot(row, vector);
        }
        Ok(())
    })
}
