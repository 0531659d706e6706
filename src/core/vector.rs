//! Arithmetic on vectors of parameters.

/// Runs a task, which must be `#[inline(always)]`, with the processor's wider vectors. The bound matters: a
/// closure that could be called twice is called through a shim, which is compiled without them.
#[inline(always)]
pub(crate) fn vectorized<R>(task: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(task)
}

/// The inner product, summed in eight lanes so that it vectorises.
#[inline(always)]
pub(crate) fn dot<T: Copy + Into<f64>>(a: &[f64], b: &[T]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut lanes = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        (0..8).for_each(|lane| lanes[lane] += a[lane] * b[lane].into());
    }
    lanes.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, &b)| a * b.into()).sum::<f64>()
}

/// Σ term(aᵢ), summed likewise.
#[inline(always)]
pub(crate) fn sum_of(a: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let ((a, rest), mut lanes) = (a.as_chunks::<8>(), [0.0; 8]);
    for a in a {
        (0..8).for_each(|lane| lanes[lane] += term(a[lane]));
    }
    lanes.iter().sum::<f64>() + rest.iter().map(|&a| term(a)).sum::<f64>()
}

pub(crate) fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

/// y += factor · x.
#[inline(always)]
pub(crate) fn add_scaled<T: Copy + Into<f64>>(y: &mut [f64], factor: f64, x: &[T]) {
    y.iter_mut().zip(x).for_each(|(y, &x)| *y += factor * x.into());
}

/// a + factor · b.
pub(crate) fn plus_scaled(a: &[f64], factor: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + factor * b).collect()
}

pub(crate) fn scaled(factor: f64, a: &[f64]) -> Vec<f64> {
    a.iter().map(|a| factor * a).collect()
}

pub(crate) fn is_finite(a: &[f64]) -> bool {
    a.iter().fold(true, |all, a| all & a.is_finite())
}
