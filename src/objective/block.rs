//! Some of the parameters of a linear problem: in each unit, the weights of some columns and the bias.

use crate::predictor::Shape;

#[derive(Clone)]
pub(crate) struct Block {
    /// In ascending order.
    pub columns: Vec<u32>,
    /// Those of its parameters among all.
    pub positions: Vec<usize>,
    /// The number of all parameters.
    pub dimension: usize,
}

impl Block {
    pub fn new(shape: &Shape, columns: &[u32]) -> Self {
        let (features, dimension) = (shape.features, shape.dimension());
        let of_unit = |start: usize| {
            columns.iter().map(move |&j| start + j as usize).chain([start + features])
        };
        let positions = (0..dimension).step_by(features + 1).flat_map(of_unit).collect();
        Self { columns: columns.into(), positions, dimension }
    }

    pub fn is_whole(&self) -> bool {
        self.positions.len() == self.dimension
    }

    pub fn gather(&self, vector: &[f64]) -> Vec<f64> {
        self.positions.iter().map(|&at| vector[at]).collect()
    }

    /// The vector that is `part` on the block, and zero elsewhere.
    pub fn spread(&self, part: &[f64]) -> Vec<f64> {
        let mut vector = vec![0.0; self.dimension];
        self.positions.iter().zip(part).for_each(|(&at, &element)| vector[at] = element);
        vector
    }
}
