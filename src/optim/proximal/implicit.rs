//! The subproblem by products alone, for a working set that is too large for a matrix: CG on each face.

use super::subproblem::{Outcome, Solver, Subproblem};
use crate::core::tuning;
use crate::core::vector::{add_scaled, dot};
use crate::curvature::diagonal;
use crate::objective::{Block, Objective, Rows};
use crate::optim::meter::Meter;
use crate::{Curvature, Result};

pub(super) struct Implicit<'a> {
    meter: &'a Meter<'a>,
    block: &'a Block,
    matrix: Box<dyn Curvature + 'a>,
    diagonal: Vec<f64>,
    product: Vec<f64>,
}

impl<'a> Implicit<'a> {
    pub fn new(
        meter: &'a Meter<'a>,
        objective: &'a Objective<'a>,
        block: &'a Block,
        rows: &Rows,
    ) -> Result<Self> {
        let matrix =
            meter.counted(objective.hessian_of(rows)?, objective.total(rows.len() as f64)?);
        let diagonal = block.gather(&diagonal::of_rows(objective, rows)?);
        Ok(Self { meter, block, matrix, diagonal, product: vec![0.0; meter.sum.dimension()] })
    }
}

impl Solver for Implicit<'_> {
    fn diagonal(&self) -> Vec<f64> {
        self.diagonal.clone()
    }

    fn multiply(&mut self, vector: &[f64]) -> Result<Vec<f64>> {
        self.matrix.multiply(&self.block.spread(vector), &mut self.product)?;
        Ok(self.block.gather(&self.product))
    }

    fn advance(&mut self, problem: &mut Subproblem, goal: f64) -> Result<Outcome> {
        // The face takes in the parameters that want to leave zero.
        let mut residual =
            Vec::from_iter((0..self.diagonal.len()).map(|j| -problem.least_slope(j)));
        let inverse =
            |j: usize| match problem.is_in_use(j) || residual[j] != 0.0 && self.diagonal[j] > 0.0 {
                true => 1.0 / self.diagonal[j],
                false => 0.0,
            };
        let inverses = Vec::from_iter((0..residual.len()).map(inverse));
        let solved =
            |residual: &[f64]| Vec::from_iter(residual.iter().zip(&inverses).map(|(r, m)| r * m));
        let (mut step, mut direction) = (vec![0.0; residual.len()], solved(&residual));
        let mut size = dot(&residual, &direction);
        let first = size;
        for _ in 0..tuning::FACE_STEPS {
            let product = self.multiply(&direction)?;
            let plain = dot(
                &direction,
                &Vec::from_iter(direction.iter().zip(&self.diagonal).map(|(d, h)| d * h)),
            );
            // A flat direction is followed only as far as a slight curvature would allow.
            let curvature = dot(&direction, &product).max(1e-6 * plain);
            add_scaled(&mut step, size / curvature, &direction);
            add_scaled(&mut residual, -size / curvature, &product);
            let mut next = solved(&residual);
            let last = std::mem::replace(&mut size, dot(&residual, &next));
            // There is no use in solving a face well once the step has left it.
            let leaves = |j: usize| {
                problem.thresholds[j] > 0.0 && problem.y[j] * (problem.y[j] + step[j]) < 0.0
            };
            let enough = if (0..step.len()).any(leaves) { 0.1 } else { 1e-3 };
            if size <= (goal / 2.0).max(enough * first) || self.meter.is_exhausted()? {
                break;
            }
            add_scaled(&mut next, size / last, &direction);
            direction = next;
        }
        let outcome = problem.follow(self, &step)?;
        Ok(if self.meter.is_exhausted()? { Outcome::Stuck } else { outcome })
    }
}
