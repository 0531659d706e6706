//! The two precisions that the kernels compute in.

use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub};

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, MatMut, MatRef, Par};

pub(crate) trait Real:
    bytemuck::Pod
    + Default
    + Send
    + Sync
    + PartialOrd
    + From<f32>
    + Into<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + MulAssign
{
    const ZERO: Self;
    const ONE: Self;
    const EPSILON: f64;

    fn round_from(value: f64) -> Self;

    /// The values as they are, if they have this precision.
    fn borrow(values: &[f32]) -> Option<&[Self]>;

    /// out = a b, or out += a b.
    fn multiply(out: MatMut<'_, Self>, accumulate: Accum, a: MatRef<'_, Self>, b: MatRef<'_, Self>);

    /// The same where one side is a block of rows or a layer, which the caches hold.
    fn multiply_small(
        out: MatMut<'_, Self>,
        accumulate: Accum,
        a: MatRef<'_, Self>,
        b: MatRef<'_, Self>,
    );

    /// Sets the lower triangle of `out` to that of a b.
    fn multiply_lower(out: MatMut<'_, Self>, a: MatRef<'_, Self>, b: MatRef<'_, Self>);
}

macro_rules! real {
    ($type:ty, $borrow:expr, $small:expr) => {
        impl Real for $type {
            const ZERO: Self = 0.0;
            const ONE: Self = 1.0;
            const EPSILON: f64 = <$type>::EPSILON as f64;

            #[inline(always)]
            fn round_from(value: f64) -> Self {
                value as Self
            }

            fn borrow(values: &[f32]) -> Option<&[Self]> {
                $borrow(values)
            }

            fn multiply(
                out: MatMut<'_, Self>,
                accumulate: Accum,
                a: MatRef<'_, Self>,
                b: MatRef<'_, Self>,
            ) {
                faer::linalg::matmul::matmul(out, accumulate, a, b, 1.0, Par::Seq);
            }

            fn multiply_small(
                mut out: MatMut<'_, Self>,
                accumulate: Accum,
                a: MatRef<'_, Self>,
                b: MatRef<'_, Self>,
            ) {
                if !$small(out.as_mut(), accumulate, a, b) {
                    Self::multiply(out, accumulate, a, b);
                }
            }

            fn multiply_lower(out: MatMut<'_, Self>, a: MatRef<'_, Self>, b: MatRef<'_, Self>) {
                let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
                triangular::matmul(out, lower, Accum::Replace, a, whole, b, whole, 1.0, Par::Seq);
            }
        }
    };
}

/// The sum of some lanes, in f64.
#[inline(always)]
pub(crate) fn wide_sum<T: Real>(lanes: [T; 8]) -> f64 {
    let wide = |i: usize| lanes[i].into() + lanes[i + 4].into();
    (wide(0) + wide(2)) + (wide(1) + wide(3))
}

#[cfg(target_arch = "x86_64")]
real!(f32, Some, super::wide_product::multiply);
#[cfg(not(target_arch = "x86_64"))]
real!(f32, Some, |_, _, _, _| false);
real!(f64, |_| None, |_, _, _, _| false);
