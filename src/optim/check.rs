//! A check of a sum's derivatives against finite differences.

use rand::{RngExt, SeedableRng};

use crate::CurvatureKind;
use crate::FiniteSum;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::ensure;
use crate::core::vector::{dot, norm, plus_scaled, scaled};

/// The worst relative errors over a few random directions. Right derivatives in `f64` give errors
/// under about 1e-6; wrong ones, errors near 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DerivativeErrors {
    /// Of the gradient against differences of values, and of the value that comes with it.
    pub gradient: f64,
    /// Of Hessian-vector products against differences of gradients.
    pub product: f64,
    /// Of uᵀHv against vᵀHu.
    pub symmetry: f64,
}

impl DerivativeErrors {
    /// The largest of the errors.
    pub fn worst(&self) -> f64 {
        self.gradient.max(self.product).max(self.symmetry)
    }
}

/// Compares the derivatives of `sum` at `x` with central differences, on all terms and on a sample.
/// Choose a point that is not stationary.
///
/// # Errors
/// If `x` does not fit the sum, or an evaluation fails.
pub fn check_derivatives(sum: &dyn FiniteSum, x: &[f64]) -> Result<DerivativeErrors> {
    check_start(sum, x)?;
    let mut random = Random::seed_from_u64(0);
    let mut errors = DerivativeErrors::default();
    let vector = || vec![0.0; x.len()];
    for size in [sum.terms(), sum.terms(), sum.terms().div_ceil(2)] {
        let sample = Sample::uniform(sum.terms(), size, &mut random);
        let [u, v] = [(); 2].map(|()| {
            let direction: Vec<f64> = x.iter().map(|_| random.random_range(-1.0..1.0)).collect();
            scaled(1.0 / norm(&direction), &direction)
        });
        let (mut gradient, mut hu, mut hv) = (vector(), vector(), vector());
        let value = sum.gradient(x, &sample, &mut gradient)?;
        let mut hessian = sum.curvature(x, &sample, CurvatureKind::Hessian)?;
        hessian.multiply(&u, &mut hu)?;
        hessian.multiply(&v, &mut hv)?;

        // The best spacing depends on the sum's scales and precision, so the best of several counts.
        let (mut slope_error, mut product_error) = (f64::INFINITY, f64::INFINITY);
        for spacing in [1e-2, 1e-4, 1e-6] {
            let [ahead, behind] = [spacing, -spacing].map(|t| plus_scaled(x, t, &v));
            let slope =
                (sum.value(&ahead, &sample)? - sum.value(&behind, &sample)?) / (2.0 * spacing);
            let typical = norm(&gradient) / (x.len() as f64).sqrt();
            slope_error = slope_error.min(relative(slope - dot(&gradient, &v), typical));

            let (mut g_ahead, mut g_behind) = (vector(), vector());
            sum.gradient(&ahead, &sample, &mut g_ahead)?;
            sum.gradient(&behind, &sample, &mut g_behind)?;
            let change = scaled(0.5 / spacing, &plus_scaled(&g_ahead, -1.0, &g_behind));
            let miss = norm(&plus_scaled(&change, -1.0, &hv));
            product_error = product_error.min(relative(miss, norm(&change).max(norm(&hv))));
        }
        let value_error = relative(value - sum.value(x, &sample)?, value.abs());
        let asymmetry = relative(dot(&u, &hv) - dot(&v, &hu), norm(&hu).max(norm(&hv)));
        errors.gradient = errors.gradient.max(slope_error).max(value_error);
        errors.product = errors.product.max(product_error);
        errors.symmetry = errors.symmetry.max(asymmetry);
    }
    Ok(errors)
}

/// Never NaN, which comparisons would pass over.
fn relative(error: f64, scale: f64) -> f64 {
    match error.abs() / scale {
        _ if error == 0.0 => 0.0,
        ratio if ratio.is_nan() => f64::INFINITY,
        ratio => ratio,
    }
}

pub(super) fn check_start(sum: &dyn FiniteSum, start: &[f64]) -> Result<()> {
    let (terms, dimension) = (sum.terms(), sum.dimension());
    ensure!(
        u32::try_from(terms).is_ok_and(|n| n > 0),
        "a sum needs 1 to 2^32 - 1 terms, not {terms}"
    );
    ensure!(dimension > 0, "a sum needs at least one parameter");
    ensure!(start.len() == dimension, "the point has {} elements, not {dimension}", start.len());
    Ok(())
}
