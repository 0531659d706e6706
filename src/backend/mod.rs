//! The backends, and what they have in common.
//!
//! A backend keeps a data set in a [`Store`], and offers the weighted, unpenalised loss of any
//! problem on it as [`Kernels`]. Everything else is done once, for all backends, by the objective.

mod conditioning;
#[cfg(test)]
pub(crate) mod conformance;
pub(crate) mod cpu;
pub(crate) mod gpu;
mod pairs;
pub(crate) mod reference;
mod squares;
mod subset;

pub(crate) use conditioning::Conditioning;
pub(crate) use squares::ColumnSquares;
pub(crate) use subset::Subset;

use crate::problem::Shape;
use crate::{CurvatureKind, FiniteSum, Result, Sample};

/// How a device stores features.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Storage {
    /// Single precision, as they are given.
    #[default]
    F32,
    /// Half precision, after scaling each column into its range: half the memory and traffic.
    /// The features are rounded to 11 significant bits, and the fit is to the rounded data.
    F16,
}

/// A data set on a device, with its features conditioned.
pub(crate) trait Store: Send + Sync {
    /// Prepares the kernels of one problem. Several sets may be in use at once, on any threads.
    fn kernels(&self, shape: Shape) -> Result<Box<dyn Kernels + '_>>;
}

/// How many rows of a sample an explicit Hessian needs. A backend may then leave others out,
/// favouring those with much curvature.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub rows: usize,
    /// Whether the rows are reweighted to stand for all, or the others just count as zero.
    pub unbiased: bool,
}

impl Budget {
    pub const ALL: Self = Self { rows: u32::MAX as usize, unbiased: false };
}

/// The sum whose term i is the weight of row i times its loss, with x laid out as [`Shape`] says.
pub(crate) trait Kernels: FiniteSum {
    /// The mean curvature matrix of a linear problem, whole and row by row.
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>>;

    /// The diagonal of the mean Gauss-Newton matrix of a linear problem.
    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>>;

    /// The hidden activations of a network, row by row, for a small sample.
    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>>;

    /// The machine epsilon of the arithmetic in use.
    fn epsilon(&self) -> f64;

    /// Switches to more precise arithmetic, if there is any left, and says whether it did.
    fn refine(&self) -> bool {
        false
    }

    /// How often the host has waited for a GPU on behalf of these kernels.
    fn round_trips(&self) -> u64 {
        0
    }

    /// Only reads the features and labels, and returns some sum of them: the floor that the time of
    /// a gradient is measured against.
    fn read(&self) -> Result<f64> {
        Err(crate::Error::Invalid("this backend has no kernel that just reads".into()))
    }
}
