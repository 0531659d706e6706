//! Coordinate descent on a copy of the working set's columns. Every few sweeps it leaps to where they seem to
//! be heading, by Anderson's extrapolation (Bertrand and Massias, 2021).

use faer::Mat;

use super::columns::{Columns, One, Scores, Several};
use super::restricted::Restricted;
use crate::core::vector::plus_scaled;
use crate::curvature::{Cholesky, Metric};
use crate::objective::{Block, Objective, Rows};

/// The sweeps that a leap is made from.
const HISTORY: usize = 6;
/// The most leaps before CG takes over.
const LEAPS: usize = 12;

/// When sweeps have done enough: once either measure of the slopes that the last one met is within these.
#[derive(Clone, Copy)]
pub(super) struct Enough {
    /// The sum of their squares, each over its curvature.
    pub residual: f64,
    /// About what they would add to the gap of a pure L1 penalty, given the `value` of F.
    pub slack: f64,
    pub value: f64,
}

pub(super) struct Descent<'a> {
    columns: Columns,
    rows: &'a Rows,
    intercept: bool,
    stride: usize,
}

impl<'a> Descent<'a> {
    /// `None` unless this process has whole columns.
    pub fn new(objective: &Objective<'_>, block: &Block, rows: &'a Rows) -> Option<Self> {
        let columns = (objective.site.group.count() == 1)
            .then(|| Columns::new(objective, block, &rows.weighted.rows))?;
        Some(Self {
            columns,
            rows,
            intercept: objective.to_device.intercept,
            stride: block.columns.len() + 1,
        })
    }

    /// `damping` is that of each parameter. It returns the new y, and the number of sweeps.
    pub fn descend(
        &self,
        problem: &Restricted,
        damping: &[f64],
        enough: Enough,
    ) -> (Vec<f64>, usize) {
        let Self { columns, rows, intercept, stride } = self;
        if rows.weighted.per_row == 1 {
            return Sweeper::new(One::new(columns, rows, *intercept), problem, damping, *stride)
                .run(enough);
        }
        let run = |scores| Sweeper::new(scores, problem, damping, *stride).run(enough);
        Several::new(columns, rows, *intercept).map_or_else(|| (problem.y.clone(), 0), run)
    }
}

/// What a parameter's own part of the model is made of.
#[derive(Clone, Copy)]
struct Coordinate {
    /// At the start.
    slope: f64,
    /// That of the penalty and the damping, and that of the whole model.
    own: f64,
    curvature: f64,
    tie: f64,
}

struct Sweeper<'a, S> {
    scores: S,
    problem: &'a Restricted,
    coordinates: Vec<Coordinate>,
    /// The biases lack the steps that the weights have taken along.
    y: Vec<f64>,
    stride: usize,
}

impl<'a, S: Scores> Sweeper<'a, S> {
    fn new(scores: S, problem: &'a Restricted, damping: &[f64], stride: usize) -> Self {
        let coordinate = |j: usize| {
            let ((of_losses, tie), own) =
                (scores.curvature_and_tie(j), problem.terms[j].curvature() + damping[j]);
            let slope = problem.slopes[j] - tie * problem.slopes[j - j % stride + stride - 1];
            Coordinate { slope, own, curvature: own + of_losses, tie }
        };
        Self {
            coordinates: (0..problem.y.len()).map(coordinate).collect(),
            scores,
            problem,
            y: problem.y.clone(),
            stride,
        }
    }

    fn run(mut self, enough: Enough) -> (Vec<f64>, usize) {
        let (stride, mut sweeps) = (self.stride, 0);
        let all =
            Vec::from_iter((0..self.y.len()).filter(|&j| self.coordinates[j].curvature > 0.0));
        for _ in 0..LEAPS {
            sweeps += 1;
            if self.sweep(&all, enough) {
                break;
            }
            let face = Vec::from_iter(
                all.iter().copied().filter(|&j| self.problem.terms[j].is_in_use(self.y[j])),
            );
            let on_face = |y: &[f64]| Vec::from_iter(face.iter().map(|&j| y[j]));
            let mut history = vec![on_face(&self.y)];
            while history.len() <= HISTORY && !self.sweep(&face, enough) {
                history.push(on_face(&self.y));
            }
            sweeps += history.len();
            if history.len() > HISTORY {
                self.leap(&face, &history);
            }
        }
        for j in 0..self.y.len() {
            self.y[j - j % stride + stride - 1] -=
                self.coordinates[j].tie * (self.y[j] - self.problem.y[j]);
        }
        (self.y, sweeps)
    }

    /// Minimises along each of some parameters in turn, and says whether their slopes were small enough.
    fn sweep(&mut self, order: &[usize], enough: Enough) -> bool {
        let (mut residual, mut shrinkage, mut shortfall) = (0.0, f64::NAN, 0.0);
        for &j in order {
            let (Coordinate { slope, own, curvature, .. }, old, term) =
                (self.coordinates[j], self.y[j], self.problem.terms[j]);
            let slope = slope + own * (old - self.problem.y[j]) + self.scores.slope(j);
            let new = term.minimiser(curvature * old - slope, curvature);
            if new != old && new.is_finite() {
                self.scores.step(j, new - old);
                self.y[j] = new;
                let met = curvature * (new - old);
                (residual, shortfall) = (residual + met * (new - old), shortfall + met * new);
                shrinkage = if term.threshold() > 0.0 {
                    shrinkage.max(met.abs() / term.threshold())
                } else {
                    shrinkage
                };
            }
        }
        residual <= enough.residual || shrinkage * enough.value + shortfall.abs() < enough.slack
    }

    /// Moves to the combination of the latest points whose steps cancel best, if the model is lower there.
    fn leap(&mut self, face: &[usize], history: &[Vec<f64>]) {
        let changes =
            Vec::from_iter(history.windows(2).map(|pair| plus_scaled(&pair[1], -1.0, &pair[0])));
        let scaled = Mat::from_fn(face.len(), changes.len(), |at, k| {
            changes[k][at] * self.coordinates[face[at]].curvature.sqrt()
        });
        let products = scaled.transpose() * &scaled;
        let matrix = || products.col_iter().flat_map(|column| column.iter().copied()).collect();
        let Some(factor) = Cholesky::of_semidefinite(matrix) else { return };
        let weights = factor.solved(&vec![1.0; changes.len()]);
        let (total, before) =
            (weights.iter().sum::<f64>(), (self.value(), self.scores.clone(), self.y.clone()));
        for (at, &j) in
            face.iter().enumerate().filter(|&(_, &j)| self.problem.terms[j].is_in_use(before.2[j]))
        {
            let old = self.y[j];
            let step = history[1..]
                .iter()
                .zip(&weights)
                .map(|(y, weight)| weight * (y[at] - old))
                .sum::<f64>()
                / total;
            let end = self.problem.terms[j].next_breakpoint(old, step);
            self.y[j] = if step.abs() < (end - old).abs() { old + step } else { end };
            self.scores.step(j, self.y[j] - old);
        }
        let gains = self.value() < before.0;
        if !gains {
            (_, self.scores, self.y) = before;
        }
    }

    /// Of the model, less its value at the start.
    fn value(&self) -> f64 {
        let term = |(j, Coordinate { slope, own, .. }): (usize, &Coordinate)| {
            let (from, to) = (self.problem.y[j], self.y[j]);
            (to - from) * (slope + own * (to - from) / 2.0)
                + self.problem.terms[j].threshold() * (to.abs() - from.abs())
        };
        self.coordinates.iter().enumerate().map(term).sum::<f64>() + self.scores.square() / 2.0
    }
}
