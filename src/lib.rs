//! An optimizer for finite sums that runs on any GPU, through wgpu, or on the CPU.
//!
//! It implements ASTR, the adaptive sample size trust-region method of Mohr and Stein (2019). It
//! starts on small samples and grows them as needed, so it moves early like SGD, ends like Newton's
//! method, and needs no tuning.
//!
//! To fit a classifier, open a [`Device`], put a [`Dataset`] on it, and run a [`Training`]:
//!
//! ```
//! use astr::{Dataset, Device, Labels, Matrix, Status};
//!
//! let features = Matrix::dense(vec![0.0, 1.0, 1.0, 0.5, 2.0, 1.5, 3.0, 0.0], 2)?;
//! let data = Dataset::new(features, Labels::from_names(["no", "no", "yes", "yes"])?)?;
//! let fit = Device::auto().upload(&data)?.training().c(10.0).fit()?;
//! assert_eq!(fit.report.status, Status::Converged);
//! assert_eq!(fit.model.predict(data.features())?, [0, 0, 1, 1]);
//! # Ok::<(), astr::Error>(())
//! ```
//!
//! To minimise a sum of your own, implement [`FiniteSum`] and call [`minimize`].
//!
//! | feature | adds |
//! | --- | --- |
//! | `io` | `Dataset::read`, for data files, and `Model::to_onnx` |
//! | `cli` (default) | `io` and the `astr` command |
//! | `mpi` | the module `mpi`, for training across machines |

mod auto;
mod backend;
#[doc(hidden)]
pub mod bench;
mod certificate;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod core;
mod curvature;
mod data;
mod device;
mod inference;
mod loss;
mod model;
#[cfg(feature = "mpi")]
pub mod mpi;
mod objective;
mod optim;
mod penalty;
mod predictor;
mod resident;
mod training;
mod validation;

pub use self::core::error::{Error, Result};
pub use self::core::sample::Sample;
pub use self::core::sum::{Curvature, CurvatureKind, FiniteSum};

pub use backend::{GpuCounts, GpuTimes, Storage};
pub use certificate::GapKind;
#[doc(hidden)]
pub use data::frames;
#[cfg(feature = "io")]
pub use data::read::{Column, LabelKind, ReadOptions};
pub use data::{Baseline, ClassWeights, Dataset, Labels, Matrix, Synthetic, limits};
pub use device::{Backend, Device, DeviceInfo};
pub use inference::{Coefficient, Statistics, Uncertainty};
pub use loss::{CustomLoss, Problem};
pub use model::{Layer, Metrics, Model};
pub use optim::{
    BestEpoch, CurvatureChoice, DerivativeErrors, Iteration, Method, Options, Report, Solution,
    Status, Work, check_derivatives, minimize, minimize_observed,
};
pub use predictor::Activation;
pub use resident::Resident;
pub use training::{Fit, Progress, Strengths, Training};
#[doc(hidden)]
pub use training::{Outcome, Task};
pub use validation::Validation;
/// The version of wgpu that [`Device::from_wgpu`] takes.
pub use wgpu;

#[cfg(all(doctest, feature = "io"))]
#[doc = include_str!("../docs/library.md")]
struct Guide;
