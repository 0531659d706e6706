//! An adaptive sample size trust-region optimizer for finite sums.

mod atomic;
mod backend;
#[doc(hidden)]
pub mod bench;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod data;
mod device;
mod error;
mod group;
mod model;
mod objective;
mod optim;
mod problem;
mod resident;
mod training;
mod validation;

pub use backend::Storage;
#[cfg(feature = "io")]
pub use data::read::{Column, ReadOptions};
pub use data::{ClassWeights, Dataset, Labels, Matrix, Synthetic, limits};
pub use device::{Backend, Device, DeviceInfo};
pub use error::{Error, Result};
pub use model::{Layer, Metrics, Model};
pub use optim::{
    Curvature, CurvatureChoice, CurvatureKind, DerivativeErrors, FiniteSum, Iteration, Method,
    Options, Report, Sample, Solution, Status, Work, check_derivatives, minimize,
    minimize_observed,
};
pub use problem::Problem;
pub use resident::Resident;
pub use training::{Fit, Progress, Training};
pub use validation::Validation;
/// The version of wgpu that [`Device::from_wgpu`] takes.
pub use wgpu;
