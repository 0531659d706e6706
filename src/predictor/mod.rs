//! From a row to its scores: the layers of a problem, and the layout of their parameters. A linear
//! problem is a network without hidden layers.

mod activation;

use std::fmt;
use std::ops::Range;

pub use activation::Activation;
use rand::RngExt;

use crate::core::{Random, ensure};
use crate::data::limits::PARAMETERS;
use crate::loss::{Convexity, Loss, Takes};
use crate::{Problem, Result};

/// A problem with its sizes.
///
/// The parameters are those of each layer in turn. A layer has one row per unit: its weights, then
/// its bias. Every backend takes this layout, with the biases at zero when there is no intercept.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub problem: Problem,
    loss: Loss,
    pub features: usize,
    /// None if the targets are reals.
    pub classes: usize,
    /// Never empty. All but the last are hidden, and end in the activation.
    pub layers: Vec<LayerShape>,
    pub activation: Activation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LayerShape {
    pub inputs: usize,
    pub units: usize,
    /// The position of its first parameter.
    pub start: usize,
}

impl LayerShape {
    /// The parameters of one unit.
    pub fn stride(&self) -> usize {
        self.inputs + 1
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.units * self.stride()
    }

    /// Its biases, if all its weights are zero.
    pub fn scores_if_constant(&self, x: &[f64]) -> Option<Vec<f64>> {
        let bias = |unit: &[f64]| {
            unit[..self.inputs].iter().all(|&w| w == 0.0).then_some(unit[self.inputs])
        };
        x[self.range()].chunks(self.stride()).map(bias).collect()
    }
}

impl Shape {
    /// `hidden` has the units of each hidden layer, and counts for [`Problem::Mlp`] only.
    pub fn new(
        problem: Problem,
        features: usize,
        classes: usize,
        hidden: &[usize],
    ) -> Result<Self> {
        let hidden = if problem.is_network() { hidden } else { &[] };
        Self::of_layers(problem, features, (classes, 1), hidden)
    }

    /// Any problem with any `hidden` layers. Without classes, a network may have several `targets` for a row,
    /// and then a score for each. Under a loss of two classes, each of those is 0 or 1.
    pub fn of_layers(
        problem: Problem,
        features: usize,
        (classes, targets): (usize, usize),
        hidden: &[usize],
    ) -> Result<Self> {
        let loss =
            if problem.is_network() && classes == 0 { Problem::Linear } else { problem }.loss();
        let takes = loss.facts().takes;
        if takes.domain().is_some() || targets > 1 && takes == Takes::TwoClasses {
            ensure!(classes == 0, "{problem} takes numbers as its targets, not classes");
        } else {
            ensure!(classes > 0, "{problem} takes classes as its labels, and there are none");
            ensure!(classes >= 2, "the labels have {classes} class; at least 2 are needed");
        }
        ensure!(
            classes <= 2 || takes != Takes::TwoClasses,
            "the labels have {classes} classes, but {problem} takes 2; use softmax or mlp"
        );
        ensure!(
            hidden.iter().min().map_or(!problem.is_network(), |&units| units > 0),
            "a network needs at least one hidden unit"
        );
        ensure!(targets == 1 || !hidden.is_empty(), "only a network takes several targets at once");
        let outputs = if takes == Takes::Classes || classes > 2 { classes } else { targets };
        let (mut layers, mut inputs, mut start) = (Vec::new(), features, 0);
        for &units in hidden.iter().chain([&outputs]) {
            layers.push(LayerShape { inputs, units, start });
            start = units.saturating_mul(inputs + 1).saturating_add(start);
            ensure!(
                start <= PARAMETERS,
                "{units} units on {inputs} {} are over the limit of {PARAMETERS} parameters",
                if layers.len() == 1 { "features" } else { "inputs" }
            );
            inputs = units;
        }
        Ok(Self {
            problem,
            loss,
            features,
            classes,
            layers,
            activation: Activation::for_depth(hidden.len()),
        })
    }

    /// The same with another activation, if it is a network.
    pub fn with_activation(self, activation: Activation) -> Self {
        if self.is_linear() { self } else { Self { activation, ..self } }
    }

    /// The layer that gives the scores.
    pub fn last(&self) -> LayerShape {
        self.layers[self.layers.len() - 1]
    }

    pub fn loss(&self) -> Loss {
        self.loss
    }

    /// With another setting of the loss, or a caller's own.
    pub fn with_loss(self, loss: Loss) -> Self {
        Self { loss, ..self }
    }

    pub fn is_convex(&self) -> bool {
        self.is_linear() && self.loss.facts().convexity != Convexity::None
    }

    /// Whether the scores are linear in the parameters, so that each is the weight of one feature.
    pub fn is_linear(&self) -> bool {
        self.layers.len() == 1
    }

    /// Whether the penalty acts on the biases too. They are then always there.
    pub fn penalises_biases(&self) -> bool {
        !self.is_linear()
    }

    /// Whether adding one vector to all the units leaves the losses as they are.
    pub fn ignores_mean_score(&self) -> bool {
        self.is_linear() && self.is_softmax()
    }

    /// Whether each score is fitted apart, in the shape that [`Self::of_class`] gives.
    pub fn is_one_against_rest(&self) -> bool {
        self.is_linear() && self.has_loss_for_each_score()
    }

    /// Whether a row has several scores, and its loss is the sum of a loss for each. A softmax ties them
    /// together instead.
    pub fn has_loss_for_each_score(&self) -> bool {
        self.outputs() > 1 && !self.is_softmax()
    }

    pub fn is_softmax(&self) -> bool {
        self.loss.facts().takes == Takes::Classes
    }

    pub fn of_class(&self, class: usize) -> Self {
        let layers = vec![LayerShape { units: 1, ..self.layers[0] }];
        Self { loss: self.loss.of_class(class), layers, ..*self }
    }

    /// The same linear problem on another number of features.
    pub fn with_features(&self, features: usize) -> Self {
        Self { features, layers: vec![LayerShape { inputs: features, ..self.layers[0] }], ..*self }
    }

    /// The units of the first layer. In a linear problem, each gives a score.
    pub fn units(&self) -> usize {
        self.layers[0].units
    }

    /// The scores of a row.
    pub fn outputs(&self) -> usize {
        self.last().units
    }

    /// The parameters of a unit of the first layer.
    pub fn stride(&self) -> usize {
        self.features + 1
    }

    /// The number of parameters in the first layer.
    pub fn first_layer(&self) -> usize {
        self.layers[0].range().end
    }

    /// The number of parameters.
    pub fn dimension(&self) -> usize {
        self.last().range().end
    }

    /// Weights drawn as Glorot and Bengio (2010) advise, and biases of zero.
    pub fn random_point(&self, random: &mut Random) -> Vec<f64> {
        let mut x = vec![0.0; self.dimension()];
        for layer in &self.layers {
            let limit = (6.0 / (layer.inputs + layer.units) as f64).sqrt();
            for unit in x[layer.range()].chunks_mut(layer.stride()) {
                unit[..layer.inputs].fill_with(|| random.random_range(-limit..limit));
            }
        }
        x
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.problem)?;
        if self.problem == Problem::Tweedie {
            write!(f, " of power {}", self.loss.parameter)?;
        }
        write!(f, " with {} features", self.features)?;
        let hidden = Vec::from_iter(self.layers[1..].iter().map(|layer| layer.inputs.to_string()));
        if !hidden.is_empty() {
            write!(f, ", {} hidden {} units", hidden.join(" + "), self.activation)?;
        }
        if self.classes > 0 {
            write!(f, " and {} classes", self.classes)?;
        }
        Ok(())
    }
}
