//! The losses, one file each, and the list of the built-in problems.

mod custom;
mod definition;
mod exponential;

use std::fmt;
use std::hash::{Hash, Hasher};

pub use custom::CustomLoss;
use definition::Definition;
pub(crate) use definition::{Block, Convexity, Dispersion, Facts, Takes};
use serde::{Deserialize, Serialize};

use crate::core::ensure;
use crate::core::lanes::Lanes;
use crate::{CurvatureKind, Result};

/// Makes [`Problem`] and the built-in methods of [`Loss`] from the list below.
macro_rules! problems {
    ($($(#[$doc:meta])* $variant:ident $name:literal: $predictor:ident $file:ident,)+) => {
        $(problems!(@module $predictor $file);)+

        /// A kind of model, with the loss it is trained on. The objective is the weighted mean loss
        /// plus λ‖x‖² + λ₁‖x‖₁. Below, η is a row's score and μ = exp(η).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Problem {
            $($(#[$doc])* #[serde(rename = $name)] $variant,)+
        }

        impl Problem {
            const LISTED: &'static [Self] = &[$(Self::$variant),+];

            /// Its name in model files and on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            pub(crate) fn is_network(self) -> bool {
                match self { $(Self::$variant => stringify!($predictor) == "network",)+ }
            }

            /// Each of these is that of the problem's [`Definition`].
            fn facts(self) -> Facts {
                match self { $(Self::$variant => <$file::Loss as Definition>::FACTS,)+ }
            }

            fn row(self, parameter: f64, scores: &mut [f64], target: f64, kind: CurvatureKind, curvatures: &mut [f64]) -> f64 {
                match self { $(Self::$variant => $file::Loss::row(parameter, scores, target, kind, curvatures),)+ }
            }

            fn block<L: Lanes>(self, parameter: f64, l: L, block: Block<'_, L::Real>, pause: impl FnMut()) -> f64 {
                match self {
                    $(Self::$variant => l.enable(#[inline(always)] || $file::Loss::block(parameter, l, block, pause)),)+
                }
            }

            fn predict(self, scores: &[f64], prediction: &mut [f64]) {
                match self { $(Self::$variant => <$file::Loss as Definition>::predict(scores, prediction),)+ }
            }
        }
    };
    (@module linear $file:ident) => { mod $file; };
    // The others borrow the file of a linear problem.
    (@module $other:ident $file:ident) => {};
}

// The variant, its name, its predictor, and the file of its loss.
problems! {
    /// Logistic regression on two classes: log(1 + exp(−y η)) with y = ±1.
    Logistic "logistic": linear logistic,
    /// Sigmoid least squares on two classes: (y − sigmoid(η))² with y = 0 or 1. Nonconvex.
    Nls "nls": linear nls,
    /// Multinomial logistic regression, with one weight vector per class.
    Softmax "softmax": linear softmax,
    /// A network. On classes it has a softmax output and cross-entropy, and on real targets one output
    /// and the loss of [`Self::Linear`]. Nonconvex.
    Mlp "mlp": network softmax,
    /// A support vector machine: max(0, 1 − y η)² with y = ±1. With over two classes, each is fitted
    /// against the rest, and F is the sum.
    SquaredHinge "squared-hinge": linear squared_hinge,
    /// Least squares: ½ (y − η)².
    Linear "linear": linear linear,
    /// Poisson regression, for counts y ≥ 0: y log(y/μ) − y + μ.
    Poisson "poisson": linear poisson,
    /// Gamma regression, for amounts y > 0: log(μ/y) + y/μ − 1.
    Gamma "gamma": linear gamma,
    /// Tweedie regression, for amounts that may be 0: half its unit deviance.
    Tweedie "tweedie": linear tweedie,
    /// A linear model that was fitted with a [`CustomLoss`]. It predicts its scores.
    Custom "custom": borrowed linear,
}

impl Problem {
    /// Every problem that needs no loss from the caller.
    pub const ALL: &'static [Self] = Self::LISTED.split_at(Self::LISTED.len() - 1).0;

    /// For targets of so many classes, or for reals if there are none.
    pub(crate) fn default_for(classes: usize) -> Self {
        match classes {
            0 => Self::Linear,
            1 | 2 => Self::Logistic,
            _ => Self::Softmax,
        }
    }

    /// Its loss, with the default parameter. That of a network is for classes.
    pub(crate) fn loss(self) -> Loss {
        let parameter = if self == Self::Tweedie { Loss::DEFAULT_POWER } else { 1.0 };
        Loss { of: self, parameter, custom: None }
    }

    /// Whether it is convex, unless it is given hidden layers.
    #[cfg(feature = "cli")]
    pub(crate) fn is_convex(self) -> bool {
        !self.is_network() && self.facts().convexity != Convexity::None
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A loss with its setting.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    of: Problem,
    /// Tweedie's power, the class that a hinge sets against the rest, or a caller's own number.
    pub parameter: f64,
    custom: Option<CustomLoss>,
}

impl Loss {
    pub const DEFAULT_POWER: f64 = 1.5;

    /// At the ends of its range, it is the loss of another problem.
    pub fn tweedie(power: f64) -> Result<Self> {
        ensure!(
            power == 0.0 || (1.0..=2.0).contains(&power),
            "Tweedie's power must be 0, or from 1 to 2, not {power}"
        );
        // Nearer to an end, single precision could not tell the power from it.
        let of = match power as f32 {
            0.0 => Problem::Linear,
            1.0 => Problem::Poisson,
            2.0 => Problem::Gamma,
            _ => Problem::Tweedie,
        };
        Ok(Self { of, parameter: power, custom: None })
    }

    pub fn custom(loss: CustomLoss) -> Result<Self> {
        let parameter = loss.parameter;
        ensure!((parameter as f32).is_finite(), "the parameter of the loss is {parameter}");
        Ok(Self { of: Problem::Custom, parameter, custom: Some(loss) })
    }

    /// For [`Takes::OneAgainstRest`].
    pub fn of_class(self, class: usize) -> Self {
        Self { parameter: class as f64, ..self }
    }

    /// The linear problem that has this loss.
    pub fn problem(self) -> Problem {
        self.of
    }

    pub fn facts(self) -> Facts {
        self.custom.map_or_else(|| self.of.facts(), CustomLoss::facts)
    }

    /// See [`Definition::row`].
    pub fn row(
        self,
        scores: &mut [f64],
        target: f64,
        kind: CurvatureKind,
        curvatures: &mut [f64],
    ) -> f64 {
        let Some(custom) = self.custom else {
            return self.of.row(self.parameter, scores, target, kind, curvatures);
        };
        let value;
        [value, scores[0], curvatures[0]] = custom.at(scores[0], target, kind);
        value
    }

    /// The value, the slope and the second derivative of a loss of one score.
    pub fn at(self, score: f64, target: f64) -> [f64; 3] {
        let (mut slope, mut curvature) = ([score], [0.0]);
        [
            self.row(&mut slope, target, CurvatureKind::Hessian, &mut curvature),
            slope[0],
            curvature[0],
        ]
    }

    /// See [`Definition::block`].
    pub fn block<L: Lanes>(self, l: L, block: Block<'_, L::Real>, pause: impl FnMut()) -> f64 {
        match self.custom {
            Some(custom) => custom.block(block),
            None => self.of.block(self.parameter, l, block, pause),
        }
    }

    /// See [`Definition::predict`].
    pub fn predict(self, scores: &[f64], prediction: &mut [f64]) {
        self.of.predict(scores, prediction);
    }

    /// The mean of a real target that a score stands for.
    pub fn mean(self, score: f64) -> f64 {
        let mut mean = [0.0];
        self.predict(&[score], &mut mean);
        mean[0]
    }

    /// What tells losses apart. A caller's is known by its WGSL, since a function has no sure address.
    fn identity(self) -> (Problem, u64, Option<&'static str>) {
        (self.of, self.parameter.to_bits(), self.own_source())
    }

    /// The WGSL of a caller's loss.
    pub fn own_source(self) -> Option<&'static str> {
        self.custom.map(|custom| custom.facts().wgsl)
    }
}

impl PartialEq for Loss {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Loss {}

impl Hash for Loss {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
