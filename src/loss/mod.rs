//! The losses, one file each, and the list of the built-in problems.

mod definition;

use std::fmt;

use definition::Definition;
pub(crate) use definition::{Block, Facts, Takes};
use serde::{Deserialize, Serialize};

use crate::CurvatureKind;
use crate::core::lanes::Lanes;

/// Makes [`Problem`] and the methods of [`Loss`] from the list below.
macro_rules! problems {
    ($($(#[$doc:meta])* $variant:ident $name:literal: $predictor:ident $file:ident,)+) => {
        $(problems!(@module $predictor $file);)+

        /// A kind of model, with the loss it is trained on. The objective is the weighted mean loss
        /// plus λ‖x‖².
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Problem {
            $($(#[$doc])* #[serde(rename = $name)] $variant,)+
        }

        impl Problem {
            /// Every problem.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// Its name in model files and on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            pub(crate) fn is_network(self) -> bool {
                match self { $(Self::$variant => stringify!($predictor) == "network",)+ }
            }
        }

        /// Each method is that of the problem's [`Definition`].
        impl Loss {
            pub fn facts(self) -> Facts {
                match self.0 { $(Problem::$variant => <$file::Loss as Definition>::FACTS,)+ }
            }

            pub fn row(self, scores: &mut [f64], target: f64, kind: CurvatureKind, curvatures: &mut [f64]) -> f64 {
                match self.0 { $(Problem::$variant => $file::Loss::row(scores, target, kind, curvatures),)+ }
            }

            pub fn block<L: Lanes>(self, l: L, block: Block<'_, L::Real>, pause: impl FnMut()) -> f64 {
                match self.0 {
                    $(Problem::$variant => l.enable(#[inline(always)] || $file::Loss::block(l, block, pause)),)+
                }
            }

            pub fn predict(self, scores: &[f64], prediction: &mut [f64]) {
                match self.0 { $(Problem::$variant => <$file::Loss as Definition>::predict(scores, prediction),)+ }
            }
        }
    };
    (@module linear $file:ident) => { mod $file; };
    // A network borrows the loss of a linear problem.
    (@module network $file:ident) => {};
}

// The variant, its name, its predictor, and the file of its loss.
problems! {
    /// Logistic regression on two classes: log(1 + exp(−y x·z)) with y = ±1.
    Logistic "logistic": linear logistic,
    /// Sigmoid least squares on two classes: (y − sigmoid(x·z))² with y = 0 or 1. Nonconvex.
    Nls "nls": linear nls,
    /// Multinomial logistic regression, with one weight vector per class.
    Softmax "softmax": linear softmax,
    /// A network of one sigmoid layer and a softmax output, with cross-entropy. Nonconvex.
    Mlp "mlp": network softmax,
}

/// The loss of a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Loss(Problem);

impl Problem {
    pub(crate) fn loss(self) -> Loss {
        Loss(self)
    }

    pub(crate) fn is_convex(self) -> bool {
        !self.is_network() && self.loss().facts().reach.is_some()
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
