//! The built-in problems: what each is, and how its parameters are laid out.

pub(crate) mod loss;
mod shape;

use std::fmt;

use serde::{Deserialize, Serialize};
pub(crate) use shape::Shape;

/// A kind of classifier, with the loss it is trained on. The objective is the weighted mean loss
/// plus λ‖x‖².
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Problem {
    /// Logistic regression on two classes: log(1 + exp(−y x·z)) with y = ±1.
    Logistic,
    /// Sigmoid least squares on two classes: (y − sigmoid(x·z))² with y = 0 or 1. Nonconvex.
    Nls,
    /// Multinomial logistic regression, with one weight vector per class.
    Softmax,
    /// A network of one sigmoid layer and a softmax output, with cross-entropy. Nonconvex.
    Mlp,
}

impl Problem {
    pub(crate) fn is_convex(self) -> bool {
        matches!(self, Self::Logistic | Self::Softmax)
    }

    /// Whether one margin per row decides between two classes.
    pub(crate) fn is_binary(self) -> bool {
        matches!(self, Self::Logistic | Self::Nls)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Logistic => "logistic",
            Self::Nls => "nls",
            Self::Softmax => "softmax",
            Self::Mlp => "mlp",
        })
    }
}
