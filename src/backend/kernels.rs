//! What a backend offers: a problem's [`Losses`], and [`Products`] with the rows that know no loss.
//!
//! In the formulas, z is a conditioned row followed by a 1. No sample is empty.

use std::sync::Arc;

use super::card_cg::{CardCg, Constraints};
use super::descent::{Completion, Descent};
use super::{Account, Weighted};
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, Dataset, Error, FiniteSum, Result, Sample};

/// A data set on a device, with its features conditioned.
pub(crate) trait Store: Send + Sync {
    /// Prepares the kernels of one problem. Several sets may be in use at once, on any threads.
    fn kernels(&self, shape: &Shape) -> Kernels<'_>;

    /// The same in the most precise arithmetic that the device has.
    fn precise_kernels(&self, shape: &Shape) -> Kernels<'_> {
        self.kernels(shape)
    }

    /// A store of the same features in the same memory, with the targets, weights and offsets of other data.
    fn with_targets_of(&self, _: &Dataset<'_>) -> Result<Arc<dyn Store>> {
        Err(Error::Invalid("this backend takes no other targets".into()))
    }

    /// Whether [`Self::sweep`] is on offer.
    fn can_sweep(&self) -> bool {
        false
    }

    /// Fits a convex linear problem to some rows by dual coordinate sweeps, from zero.
    fn sweep(&self, _: &Shape, _: &Sample, _: Sweeps, _: Enough<'_>) -> Result<Vec<f64>> {
        Err(Error::Invalid("this backend has no dual sweeps".into()))
    }
}

/// The settings of dual coordinate sweeps.
#[derive(Clone, Copy)]
pub(crate) struct Sweeps {
    /// The inverse curvature of the penalty, on the scale of the sum of the weighted losses.
    pub gain: f64,
    /// The square of the constant feature that stands for the intercept; zero for none.
    pub bias: f64,
    /// Whether that feature has the penalty of any other.
    pub is_bias_penalised: bool,
    /// The mean inner product of two rows.
    pub shared: f64,
    /// A row's effect on its own scores is understated by this factor, which over-relaxes the steps.
    pub boldness: f64,
    pub seed: u64,
}

/// What a sweep through all rows saw, as sums over them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Epoch {
    pub loss: f64,
    /// An estimate of ‖g‖² / 4λ.
    pub gap: f64,
}

/// Whether to stop after an epoch.
pub(crate) type Enough<'a> = &'a mut dyn FnMut(Epoch) -> Result<bool>;

pub(crate) struct Kernels<'a> {
    pub losses: Box<dyn Losses + 'a>,
    pub products: Box<dyn Products + 'a>,
    pub arithmetic: Arithmetic,
}

/// What the rounding errors of a gradient depend on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Arithmetic {
    /// The machine epsilon.
    pub epsilon: f64,
    /// About the most rows that are added one after another in that precision.
    pub longest_sum: f64,
}

impl Arithmetic {
    pub const SINGLE: Self = Self::with(f32::EPSILON as f64);

    /// No kernel's sums are longer than these.
    pub const fn with(epsilon: f64) -> Self {
        Self { epsilon, longest_sum: 512.0 }
    }
}

/// The sum whose term i is the weight of row i times its loss, with x laid out as [`Shape`] says.
pub(crate) trait Losses: FiniteSum {
    /// Looks at each row of a linear problem. `scales` is empty, or has a number for each element of
    /// z, by which its square counts in a row's length.
    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey>;

    /// For each layer of a network, the sums over the rows of z zᵀ for its inputs z, and of δ δᵀ for the
    /// errors δ that a [`probe`](super::descent::probe) of the scores propagates back to it. They are
    /// laid out as [`Square`](super::descent::Square) says.
    fn moments(&self, _x: &[f64], _: &Sample, _seed: u32) -> Result<Vec<f64>> {
        Err(Error::Invalid("these kernels are not a network's".into()))
    }

    /// A network's steps, taken by the device itself. `None` if it leaves them to the host.
    fn descent(&self, _: &Completion) -> Result<Option<Box<dyn Descent + '_>>> {
        Ok(None)
    }

    /// About the rows that a gradient gets through in the time of a round trip. A smaller sample
    /// takes hardly less time.
    fn rows_per_round_trip(&self) -> usize {
        0
    }

    /// The mean of c z zᵀ for a linear problem of one score, with c as a survey finds it, laid out as
    /// by [`Products::gram`]. `None` unless that is faster than to survey the rows and choose some.
    fn gram_of_curvatures(
        &self,
        _x: &[f64],
        _: &Sample,
        _: CurvatureKind,
    ) -> Result<Option<Vec<f64>>> {
        Ok(None)
    }

    /// For each point, the scores of some rows without their offsets, row by row. `None` if the host finds
    /// them as fast.
    fn scores(&self, _points: &[Vec<f64>], _: &Sample) -> Result<Option<Vec<Vec<f32>>>> {
        Ok(None)
    }

    /// A place for CG's vectors. `None` if they are as well kept by the host.
    fn cg(&self, _: Constraints) -> Result<Option<Box<dyn CardCg + '_>>> {
        Ok(None)
    }

    /// Whether any of the rows are on a GPU.
    fn is_on_card(&self) -> bool {
        false
    }

    /// From now on, the work of these kernels and of their products on a GPU goes to this account.
    fn charge(&self, _: &Account) {}

    /// Only reads the features and targets, and returns some sum of them: the floor that the time of
    /// a gradient is measured against.
    fn read(&self) -> Result<f64> {
        Err(Error::Invalid("this backend has no kernel that just reads".into()))
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    /// Row by row, the curvature of each score times the row's weight.
    pub curvatures: Vec<f64>,
    /// Σⱼ scaleⱼ zⱼ² for each row; empty without scales.
    pub lengths: Vec<f64>,
}

/// Sums over rows. A *layer* has as many units as the problem's first, laid out alike.
pub(crate) trait Products {
    /// The layer times z, row by row.
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>>;

    /// The layer whose unit k is Σ cₖ z, or that with each element of z squared.
    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>>;

    /// The Hessian of a linear problem whose rows have these curvatures.
    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>>;

    /// Σ c z zᵀ for any number of coefficients, with z cut down to the ascending `columns` and its 1.
    /// The sums of element (i, j ≤ i) are together, at `(triangle(i) + j) * per_row`.
    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>>;
}

/// Where row `i` of a lower triangle starts, when it is held row by row.
#[inline(always)]
pub(crate) fn triangle(i: usize) -> usize {
    i * (i + 1) / 2
}
