//! Lanes for x86-64 processors since 2013.

use std::arch::x86_64::{__m256, _MM_HINT_T0, _MM_HINT_T1, _mm256_cvtph_ps};

use bytemuck::cast;
use half::f16;

use super::{LANES, Lanes, SingleLanes, single_decay, single_ln, single_ln_1p};

pulp::simd_type! {
    pub(crate) struct Avx2 {
        sse: "sse",
        pub(super) avx: "avx",
        pub(super) avx2: "avx2",
        pub(super) fma: "fma",
        f16c: "f16c",
    }
}

impl Lanes for Avx2 {
    type Real = f32;
    type Vector = __m256;

    #[inline(always)]
    fn enable<R>(self, task: impl FnOnce() -> R) -> R {
        self.vectorize(task)
    }

    #[inline(always)]
    fn splat(self, value: f32) -> __m256 {
        self.avx._mm256_set1_ps(value)
    }

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> __m256 {
        cast(*values)
    }

    #[inline(always)]
    fn load_f32(self, values: &[f32; LANES]) -> __m256 {
        cast(*values)
    }

    #[inline(always)]
    fn load_f16(self, values: &[f16; LANES]) -> __m256 {
        // SAFETY: `self` proves that F16C is present; pulp has no safe wrapper for it.
        unsafe { _mm256_cvtph_ps(cast(*values)) }
    }

    #[inline(always)]
    fn store(self, vector: __m256) -> [f32; LANES] {
        cast(vector)
    }

    #[inline(always)]
    fn add(self, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_add_ps(a, b)
    }

    #[inline(always)]
    fn sub(self, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_sub_ps(a, b)
    }

    #[inline(always)]
    fn mul(self, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_mul_ps(a, b)
    }

    #[inline(always)]
    fn div(self, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_div_ps(a, b)
    }

    #[inline(always)]
    fn max(self, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_max_ps(a, b)
    }

    #[inline(always)]
    fn mul_add(self, a: __m256, b: __m256, c: __m256) -> __m256 {
        self.fma._mm256_fmadd_ps(a, b, c)
    }

    #[inline(always)]
    fn if_negative(self, test: __m256, a: __m256, b: __m256) -> __m256 {
        self.avx._mm256_blendv_ps(b, a, test)
    }

    /// A transposition that adds as it goes, halving the number of vectors in each round.
    #[inline(always)]
    fn sums(self, v: [__m256; LANES]) -> __m256 {
        let avx = self.avx;
        let pair = |a, b| self.add(avx._mm256_unpacklo_ps(a, b), avx._mm256_unpackhi_ps(a, b));
        let quad =
            |a, b| self.add(avx._mm256_shuffle_ps::<0x4e>(a, b), avx._mm256_blend_ps::<0xcc>(a, b));
        let low = quad(pair(v[0], v[1]), pair(v[2], v[3]));
        let high = quad(pair(v[4], v[5]), pair(v[6], v[7]));
        self.add(
            avx._mm256_permute2f128_ps::<0x21>(low, high),
            avx._mm256_blend_ps::<0xf0>(low, high),
        )
    }

    #[inline(always)]
    fn decay(self, x: __m256) -> __m256 {
        single_decay(self, x)
    }

    #[inline(always)]
    fn ln_1p(self, u: __m256) -> __m256 {
        single_ln_1p(self, u)
    }

    #[inline(always)]
    fn ln(self, x: __m256) -> __m256 {
        single_ln(self, x)
    }

    #[inline(always)]
    fn prefetch<T>(self, address: *const T) {
        self.sse._mm_prefetch::<_MM_HINT_T0>(address.cast());
    }

    #[inline(always)]
    fn prefetch_far<T>(self, address: *const T) {
        self.sse._mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
}

impl SingleLanes for Avx2 {
    #[inline(always)]
    fn power_of_two(self, rounded: __m256) -> __m256 {
        cast(self.avx2._mm256_slli_epi32::<23>(cast(rounded)))
    }

    #[inline(always)]
    fn split(self, x: __m256) -> [__m256; 2] {
        let biased = self.avx._mm256_cvtepi32_ps(self.avx2._mm256_srli_epi32::<23>(cast(x)));
        let fraction = self.avx._mm256_and_ps(x, self.splat(f32::from_bits(0x7f_ffff)));
        [self.sub(biased, self.splat(127.0)), self.avx._mm256_or_ps(fraction, self.splat(1.0))]
    }

    #[inline(always)]
    fn abs(self, x: __m256) -> __m256 {
        self.avx._mm256_andnot_ps(self.splat(-0.0), x)
    }
}
