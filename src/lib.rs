//! An adaptive sample size trust-region optimizer for finite sums.

mod backend;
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

pub use backend::Storage;
pub use data::{Dataset, Labels, Matrix, limits};
pub use device::{Backend, Device, DeviceInfo};
pub use error::{Error, Result};
pub use model::Model;
pub use optim::{
    Curvature, CurvatureChoice, CurvatureKind, DerivativeErrors, FiniteSum, Iteration, Method,
    Options, Report, Sample, Solution, Status, Work, check_derivatives, minimize,
    minimize_observed,
};
pub use problem::Problem;
pub use resident::Resident;
pub use training::{Fit, Progress, Training};
/// The version of wgpu that [`Device::from_wgpu`] takes.
pub use wgpu;
