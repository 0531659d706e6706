//! The layout of a problem's parameters.

use std::fmt;

use rand::RngExt;

use super::Problem;
use crate::Result;
use crate::core::Random;
use crate::core::ensure;
use crate::data::limits;

/// A problem with its sizes.
///
/// The parameters are the first layer, then for a network the output layer. A layer has one row
/// per unit: its weights, then its bias. Every backend takes this layout, with the biases at zero
/// when there is no intercept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub problem: Problem,
    pub features: usize,
    pub classes: usize,
    /// Units of the first layer: 1 for a binary problem, else the classes or the hidden units.
    pub units: usize,
}

impl Shape {
    /// `hidden` counts for a network only.
    pub fn new(problem: Problem, features: usize, classes: usize, hidden: usize) -> Result<Self> {
        ensure!(classes >= 2, "the labels have {classes} class; at least 2 are needed");
        ensure!(
            classes == 2 || !problem.is_binary(),
            "the labels have {classes} classes, but {problem} takes 2; use softmax or mlp"
        );
        let units = match problem {
            Problem::Logistic | Problem::Nls => 1,
            Problem::Softmax => classes,
            Problem::Mlp => hidden,
        };
        ensure!(units > 0, "a network needs at least one hidden unit");
        let outputs = if problem == Problem::Mlp { classes } else { 0 };
        ensure!(
            units.saturating_mul(features + 1 + outputs) <= limits::PARAMETERS,
            "{units} units on {features} features are over the limit of {} parameters",
            limits::PARAMETERS
        );
        Ok(Self { problem, features, classes, units })
    }

    /// Logistic regression on the same features.
    pub fn logistic(&self) -> Self {
        Self { problem: Problem::Logistic, classes: 2, units: 1, ..*self }
    }

    /// The length of a row of the first layer.
    pub fn stride(&self) -> usize {
        self.features + 1
    }

    /// The number of parameters in the first layer.
    pub fn first_layer(&self) -> usize {
        self.units * self.stride()
    }

    /// The number of parameters.
    pub fn dimension(&self) -> usize {
        let outputs = if self.problem == Problem::Mlp { self.classes } else { 0 };
        self.first_layer() + outputs * (self.units + 1)
    }

    /// Weights drawn as Glorot and Bengio (2010) advise, and biases of zero.
    pub fn random_point(&self, random: &mut Random) -> Vec<f64> {
        let mut x = vec![0.0; self.dimension()];
        let (first, output) = x.split_at_mut(self.first_layer());
        for (layer, inputs) in [(first, self.features), (output, self.units)] {
            let limit = (6.0 / (inputs + layer.len() / (inputs + 1)) as f64).sqrt();
            for unit in layer.chunks_mut(inputs + 1) {
                unit[..inputs].fill_with(|| random.random_range(-limit..limit));
            }
        }
        x
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {} features", self.problem, self.features)?;
        if self.problem == Problem::Mlp {
            write!(f, ", {} hidden units", self.units)?;
        }
        write!(f, " and {} classes", self.classes)
    }
}
