//! Vectors of eight numbers, with the few operations that the kernels need.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod double;
mod portable;

#[cfg(target_arch = "x86_64")]
pub(crate) use avx2::Avx2;
#[cfg(target_arch = "x86_64")]
pub(crate) use double::Double;
use half::f16;
pub(crate) use portable::Portable;

use super::real::Real;

pub(crate) const LANES: usize = 8;

/// A value of this type proves that the processor has the instructions it uses.
pub(crate) trait Lanes: Copy + Send + Sync + 'static {
    type Real: Real;
    type Vector: Copy;

    /// Runs `task`, which must be inlined, with those instructions enabled.
    fn enable<R>(self, task: impl FnOnce() -> R) -> R;

    fn splat(self, value: Self::Real) -> Self::Vector;
    fn load(self, values: &[Self::Real; LANES]) -> Self::Vector;
    fn load_f32(self, values: &[f32; LANES]) -> Self::Vector;
    fn load_f16(self, values: &[f16; LANES]) -> Self::Vector;
    fn store(self, vector: Self::Vector) -> [Self::Real; LANES];

    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// a b + c
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// `a` where `test` is negative, `b` where it is positive or +0, and either at −0.
    fn if_negative(self, test: Self::Vector, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Lane i is the sum of vector i.
    fn sums(self, vectors: [Self::Vector; LANES]) -> Self::Vector;

    /// exp(−|x|)
    fn decay(self, x: Self::Vector) -> Self::Vector;
    /// ln(1 + u) for u ≥ 0
    fn ln_1p(self, u: Self::Vector) -> Self::Vector;
    /// ln(x) for x ≥ 0. At 0 it is very negative, but finite.
    fn ln(self, x: Self::Vector) -> Self::Vector;

    /// Hints that memory will soon be read. The address need not be valid.
    #[inline(always)]
    fn prefetch<T>(self, _address: *const T) {}

    /// The same, but only as far as the second-level cache, which can wait for more lines at once.
    #[inline(always)]
    fn prefetch_far<T>(self, _address: *const T) {}

    #[inline(always)]
    fn constant(self, value: f32) -> Self::Vector {
        self.splat(value.into())
    }

    /// σ(x) and σ(−x), each accurate however small, and exp(−|x|).
    #[inline(always)]
    fn sigmoids(self, x: Self::Vector) -> [Self::Vector; 3] {
        let (one, decay) = (self.constant(1.0), self.decay(x));
        let large = self.div(one, self.add(one, decay));
        let small = self.mul(decay, large);
        [self.if_negative(x, small, large), self.if_negative(x, large, small), decay]
    }
}

/// Lanes of `f32`, whose bits give fast exponentials and logarithms.
trait SingleLanes: Lanes<Real = f32> {
    /// 2^k, given k + [`ROUNDER`].
    fn power_of_two(self, rounded: Self::Vector) -> Self::Vector;
    /// e and m in [1, 2), such that x = 2^e m.
    fn split(self, x: Self::Vector) -> [Self::Vector; 2];
    fn abs(self, x: Self::Vector) -> Self::Vector;
}

/// Adding this rounds to an integer, and leaves that integer's biased exponent in the low bits.
const ROUNDER: f32 = 12_582_912.0 + 127.0;

/// Horner's rule, with the highest coefficient first.
#[inline(always)]
fn polynomial<L: Lanes, const N: usize>(l: L, x: L::Vector, coefficients: [f32; N]) -> L::Vector {
    let mut sum = l.constant(coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = l.mul_add(sum, x, l.constant(coefficient));
    }
    sum
}

/// exp(−|x|) to about one unit in the last place. It is zero beyond 60, which keeps its products
/// with features clear of slow subnormal numbers.
#[inline(always)]
fn single_decay<L: SingleLanes>(l: L, x: L::Vector) -> L::Vector {
    const TAYLOR: [f32; 8] =
        [1.0 / 5040.0, 1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];
    // ln 2 in two parts, the first short enough to multiply exactly.
    const LN_2: [f32; 2] = [355.0 / 512.0, (std::f64::consts::LN_2 - 355.0 / 512.0) as f32];
    let (size, rounder) = (l.abs(x), l.constant(ROUNDER));
    let rounded = l.mul_add(size, l.constant(-std::f32::consts::LOG2_E), rounder);
    let k = l.sub(rounded, rounder);
    let rest = l.sub(l.mul(k, l.constant(-LN_2[1])), l.mul_add(k, l.constant(LN_2[0]), size));
    let decay = l.mul(polynomial(l, rest, TAYLOR), l.power_of_two(rounded));
    l.if_negative(l.sub(size, l.constant(60.0)), decay, l.constant(0.0))
}

/// ln(1 + f) = 2 atanh(f / (2 + f)), after powers of two are taken out of any 1 + u above 2.
#[inline(always)]
fn single_ln_1p<L: SingleLanes>(l: L, u: L::Vector) -> L::Vector {
    // The highest coefficient, 2/13, is raised to stand in for the terms left out.
    const SERIES: [f32; 7] = [2.0 / 11.8, 2.0 / 11.0, 2.0 / 9.0, 2.0 / 7.0, 0.4, 2.0 / 3.0, 2.0];
    let (one, two) = (l.constant(1.0), l.constant(2.0));
    let whole = l.add(one, u);
    let [exponent, mantissa] = l.split(whole);
    let fraction = l.if_negative(l.sub(whole, two), u, l.sub(mantissa, one));
    let s = l.div(fraction, l.add(two, fraction));
    let ln = l.mul(s, polynomial(l, l.mul(s, s), SERIES));
    l.mul_add(exponent, l.constant(std::f32::consts::LN_2), ln)
}

#[inline(always)]
fn single_ln<L: SingleLanes>(l: L, x: L::Vector) -> L::Vector {
    let [exponent, mantissa] = l.split(l.abs(x));
    let rest = single_ln_1p(l, l.sub(mantissa, l.constant(1.0)));
    l.mul_add(exponent, l.constant(std::f32::consts::LN_2), rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check<L: Lanes<Real = f32>>(l: L) {
        for step in 0..20_000 {
            let x = step as f32 * 0.00299;
            let [decay, ln_small, ln_large] =
                [l.decay(l.splat(-x)), l.ln_1p(l.splat((-x).exp())), l.ln_1p(l.splat(x * x))]
                    .map(|vector| f64::from(l.store(vector)[3]));
            for (actual, expected) in [
                (decay, f64::from(-x).exp()),
                (ln_small, f64::from((-x).exp()).ln_1p()),
                (ln_large, f64::from(x * x).ln_1p()),
            ] {
                assert!((actual - expected).abs() <= 2.5e-7 * expected, "{x}: {actual} {expected}");
            }
        }
        for x in [61.0, -1e30, f32::INFINITY] {
            assert_eq!(l.store(l.decay(l.splat(x))), [0.0; LANES]);
        }
    }

    #[test]
    fn exponentials_and_logarithms_are_accurate_to_two_units() {
        check(Portable::<f32>::new());
        #[cfg(target_arch = "x86_64")]
        Avx2::try_new().into_iter().for_each(check);
    }
}
