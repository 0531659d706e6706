//! The subproblem with its matrix at hand: coordinate descent finds the face, and a factor solves it.

use super::subproblem::{Outcome, Solver, Subproblem};
use crate::Result;
use crate::core::vector::{add_scaled, dot};
use crate::curvature::{Cholesky, Metric};

pub(super) struct Explicit {
    /// Whole, and row by row.
    matrix: Vec<f64>,
    order: usize,
    /// The share of its diagonal that is added to a face's matrix, which may be singular.
    ridge: f64,
    /// The last one that was factored.
    face: Option<Face>,
}

/// As a metric, it leaves zero outside the face.
struct Face {
    parameters: Vec<usize>,
    factor: Cholesky,
}

impl Metric for Face {
    fn solve(&self, vector: &mut [f64]) {
        let solved =
            self.factor.solved(&Vec::from_iter(self.parameters.iter().map(|&j| vector[j])));
        vector.fill(0.0);
        self.parameters.iter().zip(solved).for_each(|(&j, element)| vector[j] = element);
    }
}

impl Explicit {
    pub fn new(matrix: Vec<f64>, ridge: f64) -> Self {
        Self { order: matrix.len().isqrt(), matrix, ridge, face: None }
    }

    fn row(&self, j: usize) -> &[f64] {
        &self.matrix[j * self.order..][..self.order]
    }

    fn times(&self, vector: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; self.order];
        pulp::Arch::new().dispatch(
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
        let product = self.times(step);
        let (ours, theirs) = (dot(step, &product), dot(step, change));
        if theirs > 0.1 * ours && ours > 0.1 * theirs {
            for (j, row) in self.matrix.chunks_mut(self.order).enumerate() {
                add_scaled(row, change[j] / theirs, change);
                add_scaled(row, -product[j] / ours, &product);
            }
            self.face = None;
        }
    }

    /// Minimises along each parameter in turn, and says whether any left zero or came to it.
    #[inline(always)]
    fn sweep(&self, problem: &mut Subproblem) -> bool {
        let mut changed = false;
        for j in (0..self.order).filter(|&j| self.row(j)[j] > 0.0) {
            let (old, curvature, threshold) = (problem.y[j], self.row(j)[j], problem.thresholds[j]);
            let pull = curvature * old - problem.slopes[j];
            let new = (pull - pull.clamp(-threshold, threshold)) / curvature;
            if new != old && new.is_finite() {
                changed |= new * old <= 0.0;
                problem.y[j] = new;
                add_scaled(&mut problem.slopes, new - old, self.row(j));
            }
        }
        changed
    }

    fn factor(&self, parameters: Vec<usize>) -> Option<Face> {
        let mut matrix = Vec::with_capacity(parameters.len().pow(2));
        for row in parameters.iter().map(|&i| self.row(i)) {
            matrix.extend(parameters.iter().map(|&j| row[j]));
        }
        matrix.iter_mut().step_by(parameters.len() + 1).for_each(|own| *own *= 1.0 + self.ridge);
        let factor = Cholesky::of_semidefinite(&matrix)?;
        Some(Face { parameters, factor })
    }
}

impl Solver for Explicit {
    fn diagonal(&self) -> Vec<f64> {
        (0..self.order).map(|j| self.row(j)[j]).collect()
    }

    fn multiply(&mut self, vector: &[f64]) -> Result<Vec<f64>> {
        Ok(self.times(vector))
    }

    fn advance(&mut self, problem: &mut Subproblem, _: f64) -> Result<Outcome> {
        // Until the face holds still, but for no longer than a factor would take.
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                (0..4 + self.order / 32).all(
                    #[inline(always)]
                    |_| self.sweep(problem),
                )
            },
        );
        let parameters = Vec::from_iter((0..self.order).filter(|&j| problem.is_in_use(j)));
        let known = self.face.take().filter(|face| face.parameters == parameters);
        self.face = known.or_else(|| self.factor(parameters));
        let Some(face) = &self.face else { return Ok(Outcome::Stuck) };
        let direction =
            face.solved(&Vec::from_iter((0..self.order).map(|j| -problem.least_slope(j))));
        problem.follow(self, &direction)
    }
}
