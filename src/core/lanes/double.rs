//! Lanes of `f64` for x86-64 processors since 2013, as pairs of registers.

use std::arch::x86_64::{__m256d, __m256i};
use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E, SQRT_2};

use bytemuck::cast;
use half::f16;

use super::{Avx2, LANES, Lanes};

#[derive(Clone, Copy)]
pub(crate) struct Double(pub Avx2);

type Pair = [__m256d; 2];

/// Adding this to a number of modest size rounds it to an integer, which is left in the low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// One instruction on both halves of its arguments.
macro_rules! both {
    ($unit:expr, $instruction:ident $(::<$bits:literal>)?, $($pair:expr),+) => {
        [$unit.$instruction$(::<$bits>)?($($pair[0]),+), $unit.$instruction$(::<$bits>)?($($pair[1]),+)]
    };
}

impl Lanes for Double {
    type Real = f64;
    type Vector = Pair;

    #[inline(always)]
    fn enable<R>(self, task: impl FnOnce() -> R) -> R {
        self.0.enable(task)
    }

    #[inline(always)]
    fn splat(self, value: f64) -> Pair {
        [self.0.avx._mm256_set1_pd(value); 2]
    }

    #[inline(always)]
    fn load(self, values: &[f64; LANES]) -> Pair {
        cast(*values)
    }

    #[inline(always)]
    fn load_f32(self, values: &[f32; LANES]) -> Pair {
        let halves: [_; 2] = cast(*values);
        both!(self.0.avx, _mm256_cvtps_pd, halves)
    }

    #[inline(always)]
    fn load_f16(self, values: &[f16; LANES]) -> Pair {
        self.load_f32(&cast(self.0.load_f16(values)))
    }

    #[inline(always)]
    fn store(self, vector: Pair) -> [f64; LANES] {
        cast(vector)
    }

    #[inline(always)]
    fn add(self, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_add_pd, a, b)
    }

    #[inline(always)]
    fn sub(self, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_sub_pd, a, b)
    }

    #[inline(always)]
    fn mul(self, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_mul_pd, a, b)
    }

    #[inline(always)]
    fn div(self, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_div_pd, a, b)
    }

    #[inline(always)]
    fn max(self, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_max_pd, a, b)
    }

    #[inline(always)]
    fn mul_add(self, a: Pair, b: Pair, c: Pair) -> Pair {
        both!(self.0.fma, _mm256_fmadd_pd, a, b, c)
    }

    #[inline(always)]
    fn if_negative(self, test: Pair, a: Pair, b: Pair) -> Pair {
        both!(self.0.avx, _mm256_blendv_pd, b, a, test)
    }

    #[inline(always)]
    fn sums(self, v: [Pair; LANES]) -> Pair {
        let avx = self.0.avx;
        let low = self.add([v[0][0], v[4][0]], [v[0][1], v[4][1]]);
        let next = self.add([v[1][0], v[5][0]], [v[1][1], v[5][1]]);
        let third = self.add([v[2][0], v[6][0]], [v[2][1], v[6][1]]);
        let high = self.add([v[3][0], v[7][0]], [v[3][1], v[7][1]]);
        let (a, b) =
            (both!(avx, _mm256_hadd_pd, low, next), both!(avx, _mm256_hadd_pd, third, high));
        self.add(
            both!(avx, _mm256_permute2f128_pd::<0x21>, a, b),
            both!(avx, _mm256_blend_pd::<0xc>, a, b),
        )
    }

    /// It is zero where it would be subnormal.
    #[inline(always)]
    fn decay(self, x: Pair) -> Pair {
        const TAYLOR: [f64; 14] = {
            let (mut terms, mut power) = ([1.0; 14], 1);
            while power < 14 {
                terms[13 - power] = terms[14 - power] / power as f64;
                power += 1;
            }
            terms
        };
        /// What `LN_2` lacks of ln 2.
        const LN_2_REST: f64 = 2.319_046_813_846_299_6e-17;
        let size = both!(self.0.avx, _mm256_andnot_pd, self.splat(-0.0), x);
        let rounded = self.mul_add(size, self.splat(-LOG2_E), self.splat(ROUNDER + 1023.0));
        let k = self.sub(rounded, self.splat(ROUNDER + 1023.0));
        let rest =
            self.sub(self.mul(k, self.splat(-LN_2_REST)), self.mul_add(k, self.splat(LN_2), size));
        let power = cast(both!(self.0.avx2, _mm256_slli_epi64::<52>, bits(rounded)));
        let decay = self.mul(self.polynomial(rest, TAYLOR), power);
        self.if_negative(self.sub(size, self.splat(708.0)), decay, self.splat(0.0))
    }

    #[inline(always)]
    fn ln_1p(self, u: Pair) -> Pair {
        let whole = self.add(u, self.splat(1.0));
        let [exponent, fraction] = self.split(whole);
        let is_small = self.sub(whole, self.splat(SQRT_2));
        self.logarithm(exponent, self.if_negative(is_small, u, fraction))
    }

    #[inline(always)]
    fn ln(self, x: Pair) -> Pair {
        let [exponent, fraction] = self.split(self.max(x, self.splat(f64::MIN_POSITIVE)));
        self.logarithm(exponent, fraction)
    }

    #[inline(always)]
    fn prefetch<T>(self, address: *const T) {
        self.0.prefetch(address);
    }

    #[inline(always)]
    fn prefetch_far<T>(self, address: *const T) {
        self.0.prefetch_far(address);
    }
}

#[inline(always)]
fn bits(pair: Pair) -> [__m256i; 2] {
    cast(pair)
}

impl Double {
    /// Horner's rule, with the highest coefficient first.
    #[inline(always)]
    fn polynomial<const N: usize>(self, x: Pair, coefficients: [f64; N]) -> Pair {
        let mut sum = self.splat(coefficients[0]);
        for &coefficient in &coefficients[1..] {
            sum = self.mul_add(sum, x, self.splat(coefficient));
        }
        sum
    }

    /// e and f, such that x = 2^e (1 + f) with 1 + f from √½ up to √2.
    #[inline(always)]
    fn split(self, x: Pair) -> [Pair; 2] {
        let (avx, avx2, least) = (self.0.avx, self.0.avx2, FRAC_1_SQRT_2.to_bits());
        let whole = |number: u64| bits([avx._mm256_set1_pd(f64::from_bits(number)); 2]);
        let moved = both!(avx2, _mm256_add_epi64, bits(x), whole(1f64.to_bits() - least));
        let biased = both!(avx2, _mm256_srli_epi64::<52>, moved);
        let rounded = cast(both!(avx2, _mm256_or_si256, biased, whole(ROUNDER.to_bits())));
        let digits = both!(avx2, _mm256_and_si256, moved, whole((1 << 52) - 1));
        let mantissa = cast(both!(avx2, _mm256_add_epi64, digits, whole(least)));
        [self.sub(rounded, self.splat(ROUNDER + 1023.0)), self.sub(mantissa, self.splat(1.0))]
    }

    /// ln(2^e (1 + f)), by the series of 2 atanh(f / (2 + f)).
    #[inline(always)]
    fn logarithm(self, exponent: Pair, fraction: Pair) -> Pair {
        const SERIES: [f64; 11] = {
            let (mut terms, mut at) = ([0.0; 11], 0);
            while at < 11 {
                terms[10 - at] = 2.0 / (2 * at + 1) as f64;
                at += 1;
            }
            terms
        };
        let s = self.div(fraction, self.add(fraction, self.splat(2.0)));
        let rest = self.mul(s, self.polynomial(self.mul(s, s), SERIES));
        self.mul_add(exponent, self.splat(LN_2), rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exponentials_and_logarithms_are_accurate_to_two_units() {
        let Some(l) = Avx2::try_new().map(Double) else { return };
        let near_a_border = (0..9).map(|at| f64::from_bits((SQRT_2 - 1.0).to_bits() + at - 4));
        for x in (0..70_000).map(|step| f64::from(step) * 0.010_07).chain(near_a_border) {
            let small = (-x).exp();
            for (actual, expected) in [
                (l.decay(l.splat(-x)), small),
                (l.ln_1p(l.splat(small)), small.ln_1p()),
                (l.ln_1p(l.splat(x)), x.ln_1p()),
                (l.ln(l.splat(small)), small.ln()),
                (l.ln(l.splat(0.5 + x)), (0.5 + x).ln()),
            ] {
                let error = l.store(actual)[5] - expected;
                assert!(
                    error.abs() <= 2.5 * f64::EPSILON * expected.abs(),
                    "{x}: {expected} {error}"
                );
            }
        }
        assert_eq!(l.store(l.decay(l.splat(f64::INFINITY))), [0.0; LANES]);
    }
}
