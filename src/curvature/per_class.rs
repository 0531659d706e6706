//! A block for each class: makes a metric for a whole linear problem from one for each score.
//!
//! The models of one score work in the device's coordinates, and take the bias to be free. This is
//! where they meet the method's coordinates, a missing intercept and the other classes.

use super::metric::Metric;
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::objective::{Coordinates, Objective};

/// Work on a vector of this many parameters is worth handing to other threads.
const SHARED_VECTOR: usize = 1 << 12;

pub(super) struct PerClass<M> {
    /// `None` for an absent class.
    blocks: Vec<Option<Block<M>>>,
    of_all: Coordinates,
    workers: Workers,
}

struct Block<M> {
    model: M,
    /// Without an intercept: the response to a force on the bias, scaled to move it by 1. Taking a
    /// multiple of it off a solution holds the bias at zero (the formula of Sherman and Morrison).
    response: Vec<f64>,
}

impl<M: Metric + Send + Sync> PerClass<M> {
    pub fn new(objective: &Objective<'_>, models: Vec<M>) -> Self {
        let coordinates = &objective.to_device;
        let big = objective.shape.first_layer() >= SHARED_VECTOR;
        let workers = if big { objective.site.workers } else { Workers { threads: 1 } };
        let block = |model: Option<M>| {
            let mut block = Block { model: model?, response: Vec::new() };
            if !coordinates.intercept {
                let mut response = vec![0.0; coordinates.features + 1];
                response[coordinates.features] = 1.0;
                block.solve(coordinates, &mut response);
                let scale = inverse(response[coordinates.features]);
                response.iter_mut().for_each(|element| *element *= scale);
                block.response = response;
            }
            Some(block)
        };
        let present = |(unit, model): (usize, M)| (!objective.is_absent(unit)).then_some(model);
        let blocks = workers.map(models.into_iter().enumerate().map(present).collect(), block);
        Self { blocks, of_all: coordinates.clone(), workers }
    }
}

impl<M: Metric> Block<M> {
    fn solve(&self, coordinates: &Coordinates, unit: &mut [f64]) {
        coordinates.unpull(unit);
        self.model.solve(unit);
        coordinates.unpush(unit);
        add_scaled(unit, -unit[coordinates.features], &self.response);
    }
}

impl<M: Metric + Sync> Metric for PerClass<M> {
    fn solve(&self, vector: &mut [f64]) {
        let units = vector.chunks_mut(self.of_all.features + 1).zip(&self.blocks);
        self.workers.for_each(units, |(unit, block)| match block {
            Some(block) => block.solve(&self.of_all, unit),
            None => unit.fill(0.0),
        });
        self.of_all.project(vector);
    }
}

/// Directions without curvature have no gradient either, and are left alone.
pub(super) fn inverse(curvature: f64) -> f64 {
    if curvature.is_normal() { 1.0 / curvature } else { 0.0 }
}
