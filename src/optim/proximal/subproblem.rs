//! The proximal Newton subproblem: minimise gᵀp + ½ pᵀHp + Σ tⱼ |xⱼ + pⱼ| over the steps p in a block.
//!
//! On a *face*, where every parameter keeps its sign or stays at zero, that is a quadratic. A solver
//! looks for the right face, and takes Newton steps on it.

use crate::Result;
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::{add_scaled, dot, plus_scaled};
use crate::objective::{Block, Objective};

/// H, and a way to make progress that suits how it is held.
pub(super) trait Solver {
    fn diagonal(&self) -> Vec<f64>;

    fn multiply(&mut self, vector: &[f64]) -> Result<Vec<f64>>;

    /// Works toward a [`Subproblem::residual`] of `goal`, on one face.
    fn advance(&mut self, problem: &mut Subproblem, goal: f64) -> Result<Outcome>;
}

#[derive(PartialEq, Eq)]
pub(super) enum Outcome {
    /// The step on the face was taken whole.
    Whole,
    /// It was cut short or bent where parameters reached zero.
    Bent,
    Stuck,
}

pub(super) struct Subproblem {
    x: Vec<f64>,
    gradient: Vec<f64>,
    pub thresholds: Vec<f64>,
    pub diagonal: Vec<f64>,
    /// x + p, and g + H p.
    pub y: Vec<f64>,
    pub slopes: Vec<f64>,
}

impl Subproblem {
    /// Solves it until the residual is down to a `share` of what it was, or until what is left would add
    /// no more than `tolerated` to a duality gap.
    pub fn solve(
        objective: &Objective<'_>,
        point: &Point,
        block: &Block,
        solver: &mut dyn Solver,
        [share, tolerated]: [f64; 2],
    ) -> Result<Self> {
        let (x, mut gradient) = (block.gather(&point.x), block.gather(&point.gradient));
        // Where F ignores the mean over the classes, a slope along it is rounding, which no step can undo.
        let stride = block.columns.len() + 1;
        let is_free = |j: &usize| {
            objective.ignores_mean_score() && !objective.penalty.acts_on(block.positions[*j])
        };
        for j in (0..stride).filter(is_free) {
            let present =
                || (j..x.len()).step_by(stride).filter(|at| !objective.is_absent(at / stride));
            let mean = present().map(|at| gradient[at]).sum::<f64>() / present().count() as f64;
            present().for_each(|at| gradient[at] -= mean);
        }
        let thresholds =
            block.positions.iter().map(|&at| objective.penalty.threshold(at)).collect();
        let (y, slopes, diagonal) = (x.clone(), gradient.clone(), solver.diagonal());
        let mut this = Self { x, gradient, thresholds, diagonal, y, slopes };
        let goal = share * share * this.residual();
        for _ in (0..tuning::FACES).take_while(|_| goal > 0.0) {
            match solver.advance(&mut this, goal)? {
                Outcome::Stuck => break,
                Outcome::Whole if this.residual() <= goal => break,
                _ if this.slack(point.value) < tolerated => break,
                _ => {}
            }
        }
        Ok(this)
    }

    pub fn step(&self) -> Vec<f64> {
        plus_scaled(&self.y, -1.0, &self.x)
    }

    /// How much lower the model is at y than at x.
    pub fn predicted(&self) -> f64 {
        self.gain([&self.x, &self.y], [&self.gradient, &self.slopes])
    }

    fn gain(&self, [from, to]: [&[f64]; 2], slopes: [&[f64]; 2]) -> f64 {
        let term = |j: usize| {
            self.thresholds[j] * (from[j].abs() - to[j].abs())
                - (slopes[0][j] + slopes[1][j]) / 2.0 * (to[j] - from[j])
        };
        (0..from.len()).map(term).sum()
    }

    /// The slope of the whole model at y that is nearest to zero, among those that the kink allows.
    pub fn least_slope(&self, j: usize) -> f64 {
        let (slope, threshold) = (self.slopes[j], self.thresholds[j]);
        match self.y[j] {
            0.0 => slope - slope.clamp(-threshold, threshold),
            y => slope + threshold.copysign(y),
        }
    }

    /// The sum of the squares of those, each over its curvature.
    pub fn residual(&self) -> f64 {
        let curved = (0..self.y.len()).filter(|&j| self.diagonal[j] > 0.0);
        curved.map(|j| self.least_slope(j).powi(2) / self.diagonal[j]).sum()
    }

    /// About what the slopes that are left would add to the gap of a pure L1 penalty, given F.
    fn slack(&self, value: f64) -> f64 {
        let (mut shrinkage, mut shortfall) = (0f64, 0.0);
        for j in (0..self.y.len()).filter(|&j| self.thresholds[j] > 0.0) {
            shrinkage = shrinkage.max(self.slopes[j].abs() / self.thresholds[j] - 1.0);
            shortfall += self.least_slope(j) * self.x[j];
        }
        if self.thresholds.iter().all(|&threshold| threshold == 0.0) {
            f64::INFINITY
        } else {
            shrinkage * value + shortfall.abs()
        }
    }

    /// Whether a parameter may move on the face that y lies in.
    pub fn is_in_use(&self, j: usize) -> bool {
        self.diagonal[j] > 0.0 && (self.y[j] != 0.0 || self.thresholds[j] == 0.0)
    }

    /// Whether it is in use, or wants to leave zero.
    pub fn may_move(&self, j: usize) -> bool {
        self.is_in_use(j) || self.diagonal[j] > 0.0 && self.least_slope(j) != 0.0
    }

    /// Moves along the Newton step of a face, and stops each parameter that would change its sign at
    /// zero. Up to the first such stop the model is sure to fall.
    pub fn follow(&mut self, solver: &mut dyn Solver, direction: &[f64]) -> Result<Outcome> {
        let side = |j: usize| if self.y[j] == 0.0 { -self.least_slope(j) } else { self.y[j] };
        let stops = |j: usize| self.thresholds[j] > 0.0 && side(j) * direction[j] < 0.0;
        let stop = |j: usize| if stops(j) { -self.y[j] / direction[j] } else { f64::INFINITY };
        let stops = Vec::from_iter((0..direction.len()).map(stop));
        let first = stops.iter().copied().filter(|&stop| stop > 0.0).fold(1.0, f64::min);
        // From the whole step down to the first stop, and then on in case rounding spoilt that.
        let lengths = [0.0, 0.25, 0.5, 1.0].map(|power| first.powf(power));
        for length in lengths.into_iter().skip(3 * usize::from(first == 1.0)).chain([first / 4.0]) {
            let moved =
                |j: usize| if stops[j] <= length { 0.0 } else { self.y[j] + length * direction[j] };
            if self.move_to(solver, (0..direction.len()).map(moved).collect())? {
                return Ok(if length == 1.0 { Outcome::Whole } else { Outcome::Bent });
            }
        }
        Ok(Outcome::Stuck)
    }

    /// Moves to `y` if the model is lower there, and says whether it did.
    pub fn move_to(&mut self, solver: &mut dyn Solver, y: Vec<f64>) -> Result<bool> {
        if y == self.y || !dot(&y, &y).is_finite() {
            return Ok(false);
        }
        let mut slopes = solver.multiply(&plus_scaled(&y, -1.0, &self.y))?;
        add_scaled(&mut slopes, 1.0, &self.slopes);
        let gains = self.gain([&self.y, &y], [&self.slopes, &slopes]) > 0.0;
        if gains {
            (self.y, self.slopes) = (y, slopes);
        }
        Ok(gains)
    }
}
