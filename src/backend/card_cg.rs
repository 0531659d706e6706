//! CG's vectors, matrix and preconditioner on a card. All of it is in the device's coordinates.

use super::Weighted;
use crate::core::cg::CgVectors;
use crate::{CurvatureKind, Result, Sample};

/// To solve, give it a system, and then a preconditioner unless the last is to serve again.
pub(crate) trait CardCg: CgVectors {
    fn load(&mut self, system: &System<'_>) -> Result<()>;

    fn precondition(&mut self, with: Preconditioner<'_>) -> Result<()>;

    /// The inverse of each element of the last [`Preconditioner::Diagonal`].
    fn inverse_diagonal(&mut self) -> Result<Vec<f64>>;

    /// The most columns that it has room for in [`Preconditioner::Blocks`].
    fn most_columns(&self) -> usize;
}

/// What the steps of a linear problem must keep to.
pub(crate) struct Constraints {
    /// Whether the units add up to zero.
    pub centred: bool,
    /// Without an intercept, a unit's bias is its weights times these.
    pub ties: Option<Vec<f64>>,
}

/// A multiple of the losses' curvature on a sample, plus a diagonal. CG will start from the gradient of
/// that sample or of a larger one, at the same point.
pub(crate) struct System<'a> {
    pub x: &'a [f64],
    pub sample: &'a Sample,
    pub kind: CurvatureKind,
    /// Multiplies the mean over the sample.
    pub factor: f64,
    /// Rows that stand for the sample, with their curvatures, and the factor of their sum.
    pub thinned: Option<(&'a Weighted, f64)>,
    /// The penalty's curvature, and the diagonal, which has any damping too. They are for each parameter of
    /// a network, and else for those of one unit.
    pub penalties: Vec<f64>,
    pub diagonal: Vec<f64>,
    /// About the share of the residual that the solve may leave.
    pub goal: f64,
}

/// These are for a linear problem. Until one is given, there is none.
pub(crate) enum Preconditioner<'a> {
    /// A diagonal for the centred columns, the same for each unit. Both end with the bias.
    Given { means: &'a [f64], inverses: &'a [f64] },
    /// Such a diagonal for each unit, from the curvatures of the system.
    Diagonal,
    /// Adds to that an exact block for each unit, on as many ascending `columns` as for the others, from
    /// `rows` whose sums count `share` times. `damping` is the share of the diagonal to add.
    Blocks { columns: &'a [Vec<u32>], rows: &'a [&'a Weighted], share: f64, damping: f64 },
}
