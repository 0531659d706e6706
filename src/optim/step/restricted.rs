//! The model of a step under a rough penalty, restricted to a block of parameters: minimise
//! gᵀp + ½ pᵀHp plus the rough part at x + p. This is the proximal Newton step of Lee, Sun and Saunders
//! (2014). On one face of the penalty it is a quadratic, so a solver has to find the right face.

use crate::core::sum::Point;
use crate::core::vector::{dot, plus_scaled};
use crate::objective::{Block, Objective};
use crate::optim::subproblem::Direction;
use crate::penalty::Term;

pub(super) struct Restricted {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    pub terms: Vec<Term>,
    /// x + p, and g + H p.
    pub y: Vec<f64>,
    pub slopes: Vec<f64>,
}

impl Restricted {
    pub fn new(objective: &Objective<'_>, point: &Point, block: &Block) -> Self {
        let (x, mut gradient) = (block.gather(&point.x), block.gather(&point.gradient));
        let terms = Vec::from_iter(block.positions.iter().map(|&at| objective.penalty.term(at)));
        // Where F ignores the mean over the classes, a slope along it is rounding, which no step can undo.
        let stride = block.columns.len() + 1;
        for j in (0..stride).filter(|&j| objective.shape.ignores_mean_score() && terms[j].is_free())
        {
            let present =
                || (j..x.len()).step_by(stride).filter(|at| !objective.is_absent(at / stride));
            let mean = present().map(|at| gradient[at]).sum::<f64>() / present().count() as f64;
            present().for_each(|at| gradient[at] -= mean);
        }
        Self { y: x.clone(), slopes: gradient.clone(), x, gradient, terms }
    }

    pub fn step(&self) -> Vec<f64> {
        plus_scaled(&self.y, -1.0, &self.x)
    }

    pub fn direction(&self, block: &Block) -> Direction {
        let (step, bend) = (self.step(), plus_scaled(&self.slopes, -1.0, &self.gradient));
        let slope = self.gain([&self.x, &self.y], [&self.gradient; 2]).max(0.0);
        Direction {
            slope,
            curvature: dot(&step, &bend).clamp(0.0, slope),
            step: block.spread(&step),
        }
    }

    /// How much lower the model is at the second of two points, given its slopes at both.
    pub fn gain(&self, [from, to]: [&[f64]; 2], slopes: [&[f64]; 2]) -> f64 {
        let term = |j: usize| {
            self.terms[j].threshold() * (from[j].abs() - to[j].abs())
                - (slopes[0][j] + slopes[1][j]) / 2.0 * (to[j] - from[j])
        };
        (0..from.len()).map(term).sum()
    }

    /// The slope of the whole model at y that is nearest to zero, among those that a breakpoint allows.
    pub fn least_slope(&self, j: usize) -> f64 {
        self.slopes[j] - self.terms[j].balance(self.y[j], self.slopes[j])
    }

    pub fn is_in_use(&self, j: usize) -> bool {
        self.terms[j].is_in_use(self.y[j])
    }

    /// The breakpoint that a parameter meets first on a step, and the share of the step that it takes.
    pub fn stop(&self, j: usize, step: f64) -> (f64, f64) {
        let end = self.terms[j].next_breakpoint(self.y[j], step);
        (end, if step == 0.0 { f64::INFINITY } else { (end - self.y[j]) / step })
    }
}
