//! The vectors of CG, apart from its scalars and its control flow.

use crate::Result;

/// The step d, the residual r = g + A d and the direction p, for a matrix A and a metric M. They may
/// be on a device, so only numbers come back until the step is done.
pub(crate) trait CgVectors {
    /// Sets d = 0, r = g and p = −M⁻¹r. Returns rᵀM⁻¹r.
    fn start(&mut self, gradient: &[f64]) -> Result<f64>;

    /// Forms A p. Returns pᵀA p.
    fn multiply(&mut self) -> Result<f64>;

    /// Moves d by α p, and r with it. Returns the new rᵀM⁻¹r.
    fn advance(&mut self, alpha: f64) -> f64;

    /// Sets p = β p − M⁻¹r.
    fn turn(&mut self, beta: f64);

    /// Returns d + t p, where t is zero unless the last call was to [`Self::multiply`].
    fn finish(&mut self, t: f64) -> Result<Vec<f64>>;

    /// The step and the residual, if the host has them.
    fn on_host(&self) -> [&[f64]; 2] {
        [&[], &[]]
    }
}
