//! The methods. They know the finite-sum trait, and nothing of devices, threads or files.

mod options;
mod report;
mod sample;
mod sum;

pub use options::{CurvatureChoice, Method, Options};
pub use report::{Iteration, Report, Solution, Status, Work};
pub use sample::Sample;
pub(crate) use sample::{Random, scramble};
pub use sum::{Curvature, CurvatureKind, FiniteSum};
