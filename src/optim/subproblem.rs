//! The trust-region subproblem: minimise m(d) = gᵀd + ½ dᵀAd over ‖d‖ ≤ Δ, in the norm of a metric.

use std::rc::Rc;

use crate::Curvature;
use crate::Result;
use crate::core::cg::CgVectors;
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

/// A step that minimises a convex model of F, penalty included. The model is also the norm, so the step
/// for any radius is a share of this one.
#[derive(Clone)]
pub(crate) struct Direction {
    pub step: Vec<f64>,
    /// What it would gain if the model had no curvature. That is its squared length.
    pub slope: f64,
    /// stepᵀ A step, which is the slope again if the penalty is smooth.
    pub curvature: f64,
}

impl Direction {
    /// From Newton's step −A⁻¹g.
    pub fn of_newton(step: Vec<f64>, gradient: &[f64]) -> Self {
        let slope = (-dot(gradient, &step)).max(0.0);
        Self { step, slope, curvature: slope }
    }

    /// Twice what the model gains by it, which is about the gap that a certificate would show.
    pub fn decrement(&self) -> f64 {
        2.0 * self.slope - self.curvature
    }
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
    Newton(Direction),
    /// A is known by its products.
    Krylov(Krylov<'a>),
    /// The same without a preconditioner, and with CG's vectors on a GPU.
    OnCard {
        vectors: Box<dyn CgVectors + 'a>,
        max_steps: usize,
        enough: StopRule<'a>,
    },
}

pub(crate) struct Krylov<'a> {
    pub matrix: Box<dyn Curvature + 'a>,
    pub metric: Rc<dyn Metric + 'a>,
    pub max_steps: usize,
    pub enough: StopRule<'a>,
}

/// Whether CG should stop, asked after each step.
pub(crate) type StopRule<'a> = Box<dyn FnMut(&CgState<'_>) -> Result<bool> + 'a>;

/// The state of CG after a step.
pub(crate) struct CgState<'a> {
    /// These two are empty if the vectors are on a GPU.
    pub step: &'a [f64],
    pub residual: &'a [f64],
    /// The residual's length over the gradient's, both in the norm of M⁻¹.
    pub reduction: f64,
    pub predicted: f64,
}

impl Quadratic<'_> {
    pub fn solve(&mut self, gradient: &[f64], radius: f64) -> Result<Proposal> {
        match self {
            Self::Newton(Direction { step, slope, curvature }) => {
                let length = slope.sqrt();
                let share = (radius / length).min(1.0);
                Ok(Proposal {
                    step: scaled(share, step),
                    length: share * length,
                    predicted: share * (*slope - share * *curvature / 2.0),
                    on_boundary: share < 1.0,
                    residual: 0.0,
                })
            }
            Self::Krylov(krylov) => krylov.solve(gradient, radius),
            Self::OnCard { vectors, max_steps, enough } => {
                steihaug(&mut **vectors, gradient, radius, *max_steps, enough)
            }
        }
    }
}

impl Krylov<'_> {
    pub fn solve(&mut self, gradient: &[f64], radius: f64) -> Result<Proposal> {
        let mut vectors = HostVectors::new(&mut *self.matrix, &*self.metric);
        steihaug(&mut vectors, gradient, radius, self.max_steps, &mut self.enough)
    }
}

/// Preconditioned truncated CG (Steihaug, 1983), with one product per step. Lengths in the norm of M
/// come from recurrences (Conn, Gould and Toint, section 7.5.1), so M is only ever solved with. The
/// first step is the Cauchy step, and each later one gains more.
pub(crate) fn steihaug(
    vectors: &mut dyn CgVectors,
    gradient: &[f64],
    radius: f64,
    max_steps: usize,
    enough: &mut StopRule<'_>,
) -> Result<Proposal> {
    let initial = vectors.start(gradient)?;
    // With d the step and p the direction: rᵀM⁻¹r, dᵀMd, dᵀMp and pᵀMp.
    let (mut rr, mut dd, mut dp, mut pp) = (initial, 0.0, 0.0, initial);
    let mut predicted = 0.0;

    for _ in 0..max_steps {
        if !rr.is_normal() || rr < 0.0 {
            break;
        }
        let curvature = vectors.multiply()?;
        let curvature = if curvature.is_finite() { curvature } else { 0.0 };
        let room = radius * radius - dd;
        let to_boundary = room / (dp + (dp * dp + pp * room).sqrt());
        if curvature <= 0.0 || rr / curvature >= to_boundary {
            predicted += to_boundary * (rr - to_boundary * curvature / 2.0);
            let step = vectors.finish(to_boundary)?;
            return Ok(Proposal {
                step,
                length: radius,
                predicted,
                on_boundary: true,
                residual: rr,
            });
        }

        let alpha = rr / curvature;
        predicted += alpha * rr / 2.0;
        dd += alpha * (2.0 * dp + alpha * pp);
        let previous = std::mem::replace(&mut rr, vectors.advance(alpha));
        let reduction = (rr / initial).sqrt();
        let [step, residual] = vectors.on_host();
        if enough(&CgState { step, residual, reduction, predicted })? {
            break;
        }
        let beta = rr / previous;
        vectors.turn(beta);
        dp = beta * (dp + alpha * pp);
        pp = rr + beta * beta * pp;
    }
    let step = vectors.finish(0.0)?;
    Ok(Proposal { step, length: dd.sqrt(), predicted, on_boundary: false, residual: rr })
}

struct HostVectors<'a> {
    matrix: &'a mut dyn Curvature,
    metric: &'a dyn Metric,
    step: Vec<f64>,
    residual: Vec<f64>,
    /// M⁻¹r
    solved: Vec<f64>,
    direction: Vec<f64>,
    product: Vec<f64>,
}

impl<'a> HostVectors<'a> {
    fn new(matrix: &'a mut dyn Curvature, metric: &'a dyn Metric) -> Self {
        let [step, residual, solved, direction, product] = Default::default();
        Self { matrix, metric, step, residual, solved, direction, product }
    }
}

impl CgVectors for HostVectors<'_> {
    fn start(&mut self, gradient: &[f64]) -> Result<f64> {
        (self.residual, self.solved) = (gradient.into(), self.metric.solved(gradient));
        (self.step, self.product) = (vec![0.0; gradient.len()], vec![0.0; gradient.len()]);
        self.direction = scaled(-1.0, &self.solved);
        Ok(dot(&self.residual, &self.solved))
    }

    fn multiply(&mut self) -> Result<f64> {
        self.matrix.multiply(&self.direction, &mut self.product)?;
        Ok(dot(&self.direction, &self.product))
    }

    fn advance(&mut self, alpha: f64) -> f64 {
        add_scaled(&mut self.step, alpha, &self.direction);
        add_scaled(&mut self.residual, alpha, &self.product);
        self.solved.copy_from_slice(&self.residual);
        self.metric.solve(&mut self.solved);
        dot(&self.residual, &self.solved)
    }

    fn turn(&mut self, beta: f64) {
        self.direction.iter_mut().zip(&self.solved).for_each(|(p, solved)| *p = beta * *p - solved);
    }

    fn finish(&mut self, t: f64) -> Result<Vec<f64>> {
        if t != 0.0 {
            add_scaled(&mut self.step, t, &self.direction);
        }
        Ok(std::mem::take(&mut self.step))
    }

    fn on_host(&self) -> [&[f64]; 2] {
        [&self.step, &self.residual]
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
