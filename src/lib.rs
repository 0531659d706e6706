//! An adaptive sample size trust-region optimizer for finite sums.

mod backend;
mod data;
mod error;
mod optim;
mod problem;

pub use backend::Storage;
pub use data::{Dataset, Labels, Matrix, limits};
pub use error::{Error, Result};
pub use optim::{
    Curvature, CurvatureChoice, CurvatureKind, FiniteSum, Iteration, Method, Options, Report,
    Sample, Solution, Status, Work,
};
pub use problem::Problem;
