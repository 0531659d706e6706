//! The exact step under a rough penalty, by an active-set method on an explicit matrix.
//!
//! Coordinate descent finds about the right face. Newton's step on that face is then followed as far as
//! the first breakpoint, whose parameter leaves the factor, until a whole step is taken. Each such round
//! ends at the minimum of another face, so there are finitely many, however correlated the columns are.

use super::restricted::Restricted;
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, dot, plus_scaled, scaled, vectorized};
use crate::curvature::hessian::rounding;
use crate::curvature::{Cholesky, Hessian, Metric};
use crate::objective::Objective;
use crate::optim::subproblem::Direction;

/// The most faces that one solve visits. The next step goes on from there.
const FACES: usize = 100;

pub(super) struct ActiveSet<'o> {
    objective: &'o Objective<'o>,
    pub hessian: Hessian<'o>,
    /// Row by row. It is definite, as its diagonal is raised by its rounding error.
    matrix: Vec<f64>,
    order: usize,
    /// Whether the last face is solved again through the rows, for columns that are nearly dependent.
    through_rows: bool,
}

impl<'o> ActiveSet<'o> {
    pub fn new(objective: &'o Objective<'o>, hessian: Hessian<'o>, exact: bool) -> Self {
        let (mut matrix, order, is_double) =
            (hessian.matrix(1.0), hessian.order(), !objective.precision().is_single());
        for element in matrix.iter_mut().step_by(order + 1).filter(|_| is_double) {
            *element *= 1.0 + rounding(objective);
        }
        Self { objective, hessian, matrix, order, through_rows: exact && is_double }
    }

    pub fn solve(&self, point: &Point) -> Result<Direction> {
        let mut problem = Restricted::new(self.objective, point, &self.hessian.block);
        let mut gained = 0.0;
        for round in 0..FACES {
            // Until the face holds still, but for no longer than a factor would take.
            let sweeps = vectorized(
                #[inline(always)]
                || {
                    (0..4 + self.order / 32)
                        .take_while(
                            #[inline(always)]
                            |_| self.sweep(&mut problem),
                        )
                        .count()
                },
            );
            if sweeps == 0 && round > 0 {
                break;
            }
            self.solve_face(&mut problem);
            let before = gained;
            gained = problem.gain([&problem.x, &problem.y], [&problem.gradient, &problem.slopes]);
            if gained - before <= f64::EPSILON.sqrt() * gained {
                break;
            }
        }
        if self.through_rows {
            self.solve_face_through_rows(&mut problem, point.value)?;
        }
        Ok(problem.direction(&self.hessian.block))
    }

    fn row(&self, j: usize) -> &[f64] {
        &self.matrix[j * self.order..][..self.order]
    }

    fn times(&self, vector: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; self.order];
        vectorized(
            #[inline(always)]
            || {
                for (j, &element) in
                    vector.iter().enumerate().filter(|(_, element)| **element != 0.0)
                {
                    add_scaled(&mut product, element, self.row(j));
                }
            },
        );
        product
    }

    /// Makes the matrix agree with the `change` in the gradient along a `step`, by the formula of BFGS.
    pub fn update(&mut self, step: &[f64], change: &[f64]) {
        let (step, change) = (self.hessian.block.gather(step), self.hessian.block.gather(change));
        let product = self.times(&step);
        let (ours, theirs) = (dot(&step, &product), dot(&step, &change));
        if theirs > 0.1 * ours && ours > 0.1 * theirs && !self.through_rows {
            for (j, row) in self.matrix.chunks_mut(self.order).enumerate() {
                add_scaled(row, change[j] / theirs, &change);
                add_scaled(row, -product[j] / ours, &product);
            }
        }
    }

    /// Minimises along each parameter in turn, and says whether any left a breakpoint or passed one.
    #[inline(always)]
    fn sweep(&self, problem: &mut Restricted) -> bool {
        let mut changed = false;
        for j in 0..self.order {
            let (old, curvature, term) = (problem.y[j], self.row(j)[j], problem.terms[j]);
            let new = term.minimiser(curvature * old - problem.slopes[j], curvature);
            if new != old && new.is_finite() {
                changed |= !term.is_in_use(old) || problem.stop(j, new - old).1 <= 1.0;
                problem.y[j] = new;
                add_scaled(&mut problem.slopes, new - old, self.row(j));
            }
        }
        changed
    }

    fn face(&self, problem: &Restricted) -> Vec<usize> {
        (0..self.order).filter(|&j| problem.is_in_use(j) && self.row(j)[j] > 0.0).collect()
    }

    /// Moves to the minimum of the face, or of one that has fewer parameters.
    fn solve_face(&self, problem: &mut Restricted) {
        let face = self.face(problem);
        let part = || {
            let mut part = Vec::with_capacity(face.len().pow(2));
            face.iter()
                .map(|&i| self.row(i))
                .for_each(|row| part.extend(face.iter().map(|&j| row[j])));
            part
        };
        let Some(mut factor) = Cholesky::of_semidefinite(part) else { return };
        let mut pull = Vec::from_iter(face.iter().map(|&j| -problem.least_slope(j)));
        while let Some((share, stopped)) = follow(problem, &face, &factor.solved(&pull)) {
            pull = scaled(1.0 - share, &pull);
            for at in stopped {
                factor.drop_parameter(at);
                pull[at] = 0.0;
            }
        }
        problem.slopes = plus_scaled(&problem.gradient, 1.0, &self.times(&problem.step()));
    }

    /// The same with the true curvature of the directions that the matrix has lost to rounding.
    fn solve_face_through_rows(&self, problem: &mut Restricted, value: f64) -> Result<()> {
        let mut product = self.hessian.product(1.0);
        let mut is_solved = false;
        loop {
            problem.slopes = plus_scaled(&problem.gradient, 1.0, &product(&problem.step())?);
            if is_solved {
                return Ok(());
            }
            let face = self.face(problem);
            let pull = Vec::from_iter((0..self.order).map(|j| -problem.least_slope(j)));
            let inverse =
                self.hessian.resolve(&face)?.for_steps(&pull, value, rounding(self.objective));
            let step = inverse.solved(&pull);
            is_solved =
                follow(problem, &face, &Vec::from_iter(face.iter().map(|&j| step[j]))).is_none();
        }
    }
}

/// Follows a step on a face until some parameters meet their breakpoints. If any do, it returns the share
/// of the step that was taken, and their places in the face.
fn follow(problem: &mut Restricted, face: &[usize], step: &[f64]) -> Option<(f64, Vec<usize>)> {
    dot(step, step).is_finite().then_some(())?;
    let stops = Vec::from_iter(face.iter().zip(step).map(|(&j, &part)| problem.stop(j, part)));
    let (share, mut stopped) = (stops.iter().map(|stop| stop.1).fold(1.0, f64::min), Vec::new());
    for (at, (&j, &(end, own))) in
        face.iter().zip(&stops).enumerate().filter(|&(at, _)| step[at] != 0.0)
    {
        let moved = problem.y[j] + share * step[at];
        let is_stopped = own <= share || (end - moved) * step[at] <= 0.0;
        problem.y[j] = if is_stopped { end } else { moved };
        stopped.extend(is_stopped.then_some(at));
    }
    (!stopped.is_empty()).then_some((share, stopped))
}
