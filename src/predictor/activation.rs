//! The function σ that ends each hidden layer.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::core::lanes::Lanes;
use crate::core::real::Real;
use crate::core::special::sigmoid;

/// The function that ends each hidden layer of a network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Activation {
    /// 1 / (1 + exp(−t))
    Sigmoid,
    /// The hyperbolic tangent.
    Tanh,
    /// max(0, t). Its slope at 0 is taken to be 0.
    Relu,
    /// t itself. The scores are then linear in the features.
    Identity,
}

impl Activation {
    /// Every activation.
    pub const ALL: &'static [Self] = &[Self::Sigmoid, Self::Tanh, Self::Relu, Self::Identity];

    /// Its name in model files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sigmoid => "sigmoid",
            Self::Tanh => "tanh",
            Self::Relu => "relu",
            Self::Identity => "identity",
        }
    }

    /// The default for so many hidden layers.
    pub(crate) fn for_depth(hidden_layers: usize) -> Self {
        if hidden_layers > 1 { Self::Relu } else { Self::Sigmoid }
    }

    /// σ(t) in plain f64, which every backend is tested against.
    pub(crate) fn at(self, t: f64) -> f64 {
        match self {
            Self::Sigmoid => sigmoid(t),
            Self::Tanh => t.tanh(),
            Self::Relu if t < 0.0 => 0.0,
            Self::Relu | Self::Identity => t,
        }
    }

    /// The same on eight lanes.
    #[inline(always)]
    pub(crate) fn lanes<L: Lanes>(self, l: L, t: L::Vector) -> L::Vector {
        match self {
            Self::Sigmoid => l.sigmoids(t)[0],
            Self::Tanh => {
                let [rising, falling, _] = l.sigmoids(l.add(t, t));
                l.sub(rising, falling)
            }
            // In this order, a NaN is passed on.
            Self::Relu => l.max(l.constant(0.0), t),
            Self::Identity => t,
        }
    }

    /// σ′ where σ is `h`.
    #[inline(always)]
    pub(crate) fn slope<T: Real>(self, h: T) -> T {
        match self {
            Self::Sigmoid => h * (T::ONE - h),
            Self::Tanh => (T::ONE - h) * (T::ONE + h),
            Self::Relu if h > T::ZERO => T::ONE,
            Self::Relu => T::ZERO,
            Self::Identity => T::ONE,
        }
    }

    /// σ″ / σ′ where σ is `h`.
    #[inline(always)]
    pub(crate) fn bend<T: Real>(self, h: T) -> T {
        match self {
            Self::Sigmoid => T::ONE - h - h,
            Self::Tanh => -(h + h),
            Self::Relu | Self::Identity => T::ZERO,
        }
    }

    /// Calls `task`, which must be inlined, with this activation as a constant, so that its loops
    /// have no branch.
    #[inline(always)]
    pub(crate) fn specialise(self, task: impl FnOnce(Self)) {
        match self {
            Self::Sigmoid => task(Self::Sigmoid),
            Self::Tanh => task(Self::Tanh),
            Self::Relu => task(Self::Relu),
            Self::Identity => task(Self::Identity),
        }
    }
}

impl fmt::Display for Activation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
