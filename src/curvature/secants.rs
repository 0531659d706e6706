//! Corrections to a model of the Hessian from the gradients that the method has seen.

use std::collections::VecDeque;

use super::metric::Metric;
use crate::core::vector::{add_scaled, dot};

/// Few Hessians serve for more steps than this.
const SECANT_PAIRS: usize = 20;

/// A metric with limited-memory BFGS updates. Each pair of gradients on one sample shows the true
/// curvature along the step between them, which corrects a sampled or stale Hessian for free.
pub(crate) struct Secants<M> {
    base: M,
    pairs: VecDeque<Pair>,
}

struct Pair {
    step: Vec<f64>,
    change: Vec<f64>,
    curvature: f64,
}

impl<M: Metric> Secants<M> {
    pub fn new(base: M) -> Self {
        Self { base, pairs: VecDeque::new() }
    }

    /// Records that `step` changed the gradient by `change`.
    pub fn update(&mut self, step: Vec<f64>, change: Vec<f64>) {
        let curvature = dot(&step, &change);
        if curvature > 0.0 && curvature.is_normal() {
            self.pairs.truncate(SECANT_PAIRS - 1);
            self.pairs.push_front(Pair { step, change, curvature });
        }
    }
}

impl<M: Metric> Metric for Secants<M> {
    /// The two-loop recursion (Nocedal and Wright, Algorithm 7.4).
    fn solve(&self, vector: &mut [f64]) {
        let mut weights = Vec::with_capacity(self.pairs.len());
        for pair in &self.pairs {
            let weight = dot(&pair.step, vector) / pair.curvature;
            add_scaled(vector, -weight, &pair.change);
            weights.push(weight);
        }
        self.base.solve(vector);
        for (pair, weight) in self.pairs.iter().zip(weights).rev() {
            add_scaled(vector, weight - dot(&pair.change, vector) / pair.curvature, &pair.step);
        }
    }
}
