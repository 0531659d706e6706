//! The subproblem for a working set that is too large for a matrix: CG on each face. Where it can,
//! coordinate descent finds the face first.

use super::columns::Columns;
use super::subproblem::{Outcome, Solver, Subproblem};
use crate::core::tuning;
use crate::core::vector::{add_scaled, dot, plus_scaled};
use crate::curvature::diagonal;
use crate::objective::{Block, Objective, Rows};
use crate::optim::meter::Meter;
use crate::{Curvature, Result};

pub(super) struct Implicit<'a> {
    meter: &'a Meter<'a>,
    block: &'a Block,
    matrix: Box<dyn Curvature + 'a>,
    diagonal: Vec<f64>,
    damping: Vec<f64>,
    /// With the curvature of each parameter beyond that of the losses.
    columns: Option<(Columns, Vec<f64>)>,
    product: Vec<f64>,
    /// The products and sweeps that are left, after which the solve ends with the face at hand.
    budget: usize,
}

impl<'a> Implicit<'a> {
    pub fn new(
        meter: &'a Meter<'a>,
        objective: &'a Objective<'a>,
        block: &'a Block,
        (rows, damping): (&Rows, Vec<f64>),
        budget: usize,
    ) -> Result<Self> {
        let matrix =
            meter.counted(objective.hessian_of(rows)?, objective.total(rows.len() as f64)?);
        let diagonal =
            plus_scaled(&block.gather(&diagonal::of_rows(objective, rows)?), 1.0, &damping);
        let own = block
            .positions
            .iter()
            .zip(&damping)
            .map(|(&at, more)| objective.penalty.curvature(at) + more);
        let sweeps = objective.site.group.count() == 1 && objective.penalty.l1 > 0.0;
        let columns = sweeps.then(|| (Columns::new(objective, block, rows), own.collect()));
        let product = vec![0.0; meter.sum.dimension()];
        Ok(Self { meter, block, matrix, diagonal, damping, columns, product, budget })
    }

    /// A Newton step on the parameters that may move.
    fn face_step(&mut self, problem: &Subproblem, goal: f64) -> Result<Vec<f64>> {
        let (y, all) = (&problem.y, 0..self.diagonal.len());
        let is_free = |j: usize| {
            if self.columns.is_some() { problem.is_in_use(j) } else { problem.may_move(j) }
        };
        let face = Vec::from_iter(all.clone().filter(|&j| is_free(j)));
        let mut residual = Vec::from_iter(all.map(|j| -problem.least_slope(j)));
        let (mut step, mut direction) = (vec![0.0; y.len()], vec![0.0; y.len()]);
        let size_of = |residual: &[f64]| {
            face.iter().map(|&j| residual[j].powi(2) / problem.diagonal[j]).sum::<f64>()
        };
        let first = size_of(&residual);
        let (mut size, mut last) = (first, f64::INFINITY);
        for _ in (0..tuning::FACE_STEPS).take_while(|_| first > goal / 2.0) {
            face.iter().for_each(|&j| {
                direction[j] = residual[j] / problem.diagonal[j] + size / last * direction[j]
            });
            let product = self.multiply(&direction)?;
            // A flat direction is followed only as far as a slight curvature would allow.
            let plain: f64 = face.iter().map(|&j| direction[j].powi(2) * problem.diagonal[j]).sum();
            let length = size / dot(&direction, &product).max(1e-6 * plain);
            add_scaled(&mut step, length, &direction);
            add_scaled(&mut residual, -length, &product);
            (last, size) = (size, size_of(&residual));
            // There is no use in solving a face well once the step has left it.
            let leaves =
                |j: &&usize| problem.thresholds[**j] > 0.0 && y[**j] * (y[**j] + step[**j]) < 0.0;
            let crossings = face.iter().filter(leaves).count() as f64;
            let enough = (goal / 2.0).max(first * if crossings > 0.0 { 0.1 } else { 1e-4 });
            if size <= enough
                || crossings > tuning::FEW_CROSSINGS.1 * face.len() as f64
                || self.meter.is_exhausted()?
            {
                break;
            }
        }
        Ok(step)
    }
}

impl Solver for Implicit<'_> {
    fn diagonal(&self) -> Vec<f64> {
        self.diagonal.clone()
    }

    fn multiply(&mut self, vector: &[f64]) -> Result<Vec<f64>> {
        self.budget = self.budget.saturating_sub(1);
        self.matrix.multiply(&self.block.spread(vector), &mut self.product)?;
        let parts = self.block.gather(&self.product).into_iter().zip(vector).zip(&self.damping);
        Ok(parts.map(|((product, element), damping)| product + damping * element).collect())
    }

    fn advance(&mut self, problem: &mut Subproblem, goal: f64) -> Result<Outcome> {
        let mut moved = false;
        if let Some((columns, own)) = &mut self.columns {
            let (y, sweeps) = columns.descend(problem, own);
            self.budget = self.budget.saturating_sub(sweeps);
            moved = problem.move_to(self, y)?;
        }
        let step = self.face_step(problem, goal)?;
        Ok(match problem.follow(self, &step)? {
            _ if self.budget == 0 || self.meter.is_exhausted()? => Outcome::Stuck,
            Outcome::Stuck if moved => Outcome::Whole,
            outcome => outcome,
        })
    }
}
