//! The step under a rough penalty where the working set is too large for a matrix. Coordinate descent
//! finds a face, and CG solves it. Under MPI, where no process has whole columns, CG does both.

use std::rc::Rc;

use super::descent::{Descent, Enough};
use super::restricted::Restricted;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, dot, plus_scaled};
use crate::curvature::{Metric, diagonal};
use crate::objective::{Block, Objective, Rows};
use crate::optim::meter::Meter;
use crate::optim::search::Damping;
use crate::optim::subproblem::{Direction, Krylov};
use crate::{Curvature, Result};

/// The most steps of CG on one face.
const FACE_STEPS: usize = 50;
/// CG has left its face once its step takes this share of the parameters past a breakpoint.
const MANY_CROSSINGS: f64 = 0.02;

/// A step leaves a share of the model's residual that is within these.
const LEAST_FORCING: f64 = 0.01;
const MOST_FORCING: f64 = 0.1;

/// When a solve ends.
pub(super) struct Effort {
    /// The share of its residual that the model may be left with.
    pub forcing: f64,
    /// What the slopes that are left may add to a duality gap.
    pub tolerated: f64,
    /// The products and sweeps after which it visits no new face.
    pub products: usize,
}

impl Effort {
    /// A duality gap charges what is left at first order.
    pub const FOR_A_PROOF: Self = Self { forcing: 1e-5, tolerated: 0.0, products: 300 };

    /// The next model will differ by about the last one's `mismatch`, so a closer solve gains nothing.
    /// `target` is the gap that would end the fit.
    pub fn for_a_step(mismatch: f64, target: f64) -> Self {
        Self {
            forcing: mismatch.clamp(LEAST_FORCING, MOST_FORCING),
            tolerated: target / 4.0,
            products: 30,
        }
    }
}

/// The step for the curvatures of some rows.
pub(super) fn solve(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    (point, block): (&Point, &Block),
    (rows, damping): (&Rows, Damping),
    effort: Effort,
) -> Result<Direction> {
    let added = Vec::from_iter(block.positions.iter().map(|&at| damping.of(objective, at)));
    let mut solver = Solver {
        meter,
        block,
        matrix: meter
            .counted(objective.by_rows().hessian_of(rows)?, objective.total(rows.len() as f64)?),
        diagonal: plus_scaled(&block.gather(&diagonal::of_rows(objective, rows)?), 1.0, &added),
        added,
        problem: Restricted::new(objective, point, block),
        products: 0,
    };
    let columns = Descent::new(objective, block, rows);
    let goal = effort.forcing.powi(2) * solver.residual();
    while goal > 0.0 && solver.products < effort.products && !meter.is_exhausted()? {
        let mut moved = false;
        if let Some(columns) = &columns {
            let enough =
                Enough { residual: goal / 4.0, slack: effort.tolerated / 2.0, value: point.value };
            let (y, sweeps) = columns.descend(&solver.problem, &solver.added, enough);
            solver.products += sweeps;
            moved = solver.move_to(y)?;
            if moved && (solver.residual() <= goal || solver.slack(point.value) < effort.tolerated)
            {
                break;
            }
        }
        let step = solver.face_step(goal, columns.is_none())?;
        let taken = solver.follow(&step)?;
        let is_solved = taken.is_none_or(|share| share == 1.0) && solver.residual() <= goal;
        if is_solved || taken.is_none() && !moved || solver.slack(point.value) < effort.tolerated {
            break;
        }
    }
    Ok(solver.problem.direction(block))
}

struct Solver<'a> {
    meter: &'a Meter<'a>,
    block: &'a Block,
    matrix: Box<dyn Curvature + 'a>,
    /// The damping of each parameter, and the diagonal with that in it.
    added: Vec<f64>,
    diagonal: Vec<f64>,
    problem: Restricted,
    products: usize,
}

/// The inverse of a diagonal, which is zero for the parameters that must not move.
struct Jacobi(Vec<f64>);

impl Metric for Jacobi {
    fn solve(&self, vector: &mut [f64]) {
        vector.iter_mut().zip(&self.0).for_each(|(element, inverse)| *element *= inverse);
    }
}

impl Solver<'_> {
    fn multiply(&mut self, vector: &[f64]) -> Result<Vec<f64>> {
        let mut whole = vec![0.0; self.block.dimension];
        self.products += 1;
        self.matrix.multiply(&self.block.spread(vector), &mut whole)?;
        let parts = self.block.gather(&whole).into_iter().zip(vector).zip(&self.added);
        Ok(parts.map(|((product, element), added)| product + added * element).collect())
    }

    /// The sum of the squares of the least slopes, each over its curvature.
    fn residual(&self) -> f64 {
        let curved = self.diagonal.iter().enumerate().filter(|(_, curvature)| **curvature > 0.0);
        curved.map(|(j, curvature)| self.problem.least_slope(j).powi(2) / curvature).sum()
    }

    /// About what the slopes that are left would add to the gap of a pure L1 penalty, given F.
    fn slack(&self, value: f64) -> f64 {
        let (problem, mut shrinkage, mut shortfall) = (&self.problem, f64::NAN, 0.0);
        for (j, term) in problem.terms.iter().enumerate().filter(|(_, term)| term.threshold() > 0.0)
        {
            let excess = problem.least_slope(j) * problem.slopes[j].signum();
            shrinkage = shrinkage.max(excess.max(0.0) / term.threshold());
            shortfall += problem.least_slope(j) * problem.x[j];
        }
        shrinkage * value + shortfall.abs()
    }

    /// Newton's step on the parameters in use, and if `widened` on those that want to be.
    fn face_step(&mut self, goal: f64, widened: bool) -> Result<Vec<f64>> {
        let (meter, all) = (self.meter, 0..self.diagonal.len());
        let slopes = Vec::from_iter(all.clone().map(|j| self.problem.least_slope(j)));
        let moves = |j: usize| {
            self.diagonal[j] > 0.0 && (self.problem.is_in_use(j) || widened && slopes[j] != 0.0)
        };
        let metric =
            Jacobi(all.map(|j| if moves(j) { 1.0 / self.diagonal[j] } else { 0.0 }).collect());
        let (first, face) =
            (dot(&slopes, &metric.solved(&slopes)), metric.0.iter().filter(|&&d| d > 0.0).count());
        if first <= goal / 2.0 {
            return Ok(vec![0.0; slopes.len()]);
        }
        let (y, terms) = (self.problem.y.clone(), self.problem.terms.clone());
        let crosses = move |&(j, &part): &(usize, &f64)| {
            part.abs() > (terms[j].next_breakpoint(y[j], part) - y[j]).abs()
        };
        let mut krylov = Krylov {
            matrix: Box::new(|vector: &[f64], product: &mut [f64]| {
                self.multiply(vector).map(|found| product.copy_from_slice(&found))
            }),
            metric: Rc::new(metric),
            max_steps: FACE_STEPS,
            enough: Box::new(move |cg| {
                // There is no use in solving a face well once the step has left it.
                let crossings = cg.step.iter().enumerate().filter(&crosses).count() as f64;
                let enough = (goal / 2.0 / first).max(if crossings > 0.0 { 0.1 } else { 1e-4 });
                let has_left = crossings > MANY_CROSSINGS * face as f64;
                Ok(cg.reduction.powi(2) <= enough || has_left || meter.is_exhausted()?)
            }),
        };
        // The radius is only for a direction that has no curvature.
        Ok(krylov.solve(&slopes, 1e6 * first.sqrt())?.step)
    }

    /// Moves along the step of a face, and stops each parameter at its first breakpoint. Up to the first
    /// such stop the model is sure to fall. It returns the share that was taken, if any gains.
    fn follow(&mut self, step: &[f64]) -> Result<Option<f64>> {
        let problem = &self.problem;
        let is_held = |j: usize| !problem.is_in_use(j) && problem.least_slope(j) * step[j] >= 0.0;
        let stop =
            |j: usize| if is_held(j) { (problem.y[j], 0.0) } else { problem.stop(j, step[j]) };
        let stops = Vec::from_iter((0..step.len()).map(stop));
        let first =
            stops.iter().map(|stop| stop.1).filter(|&share| share > 0.0).fold(1.0, f64::min);
        // From the whole step down to the first stop, and then on in case rounding spoilt that.
        let shares = [0.0, 0.25, 0.5, 1.0].map(|power| first.powf(power));
        for share in shares.into_iter().skip(3 * usize::from(first == 1.0)).chain([first / 4.0]) {
            let moved = |j: usize| {
                if stops[j].1 <= share { stops[j].0 } else { self.problem.y[j] + share * step[j] }
            };
            if self.move_to((0..step.len()).map(moved).collect())? {
                return Ok(Some(share));
            }
        }
        Ok(None)
    }

    /// Moves to `y` if the model is lower there, and says whether it did.
    fn move_to(&mut self, y: Vec<f64>) -> Result<bool> {
        if y == self.problem.y || !dot(&y, &y).is_finite() {
            return Ok(false);
        }
        let mut slopes = self.multiply(&plus_scaled(&y, -1.0, &self.problem.y))?;
        add_scaled(&mut slopes, 1.0, &self.problem.slopes);
        let gains = self.problem.gain([&self.problem.y, &y], [&self.problem.slopes, &slopes]) > 0.0;
        if gains {
            (self.problem.y, self.problem.slopes) = (y, slopes);
        }
        Ok(gains)
    }
}
