//! Lanes as plain arrays, which the compiler vectorises for any processor.

use std::array::from_fn;
use std::marker::PhantomData;

use half::f16;

use super::{LANES, Lanes, SingleLanes, single_decay, single_ln, single_ln_1p};
use crate::core::real::Real;

#[derive(Clone, Copy)]
pub(crate) struct Portable<T>(PhantomData<T>);

impl<T> Portable<T> {
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

pub(crate) trait Elementary: Real {
    fn decay(x: [Self; LANES]) -> [Self; LANES];
    fn ln_1p(u: [Self; LANES]) -> [Self; LANES];
    fn ln(x: [Self; LANES]) -> [Self; LANES];
}

impl Elementary for f32 {
    #[inline(always)]
    fn decay(x: [Self; LANES]) -> [Self; LANES] {
        single_decay(Portable::new(), x)
    }

    #[inline(always)]
    fn ln_1p(u: [Self; LANES]) -> [Self; LANES] {
        single_ln_1p(Portable::new(), u)
    }

    #[inline(always)]
    fn ln(x: [Self; LANES]) -> [Self; LANES] {
        single_ln(Portable::new(), x)
    }
}

impl Elementary for f64 {
    fn decay(x: [Self; LANES]) -> [Self; LANES] {
        x.map(|x| (-x.abs()).exp())
    }

    fn ln_1p(u: [Self; LANES]) -> [Self; LANES] {
        u.map(f64::ln_1p)
    }

    fn ln(x: [Self; LANES]) -> [Self; LANES] {
        x.map(|x| x.max(f64::MIN_POSITIVE).ln())
    }
}

impl<T: Elementary> Lanes for Portable<T> {
    type Real = T;
    type Vector = [T; LANES];

    #[inline(always)]
    fn enable<R>(self, task: impl FnOnce() -> R) -> R {
        task()
    }

    #[inline(always)]
    fn splat(self, value: T) -> [T; LANES] {
        [value; LANES]
    }

    #[inline(always)]
    fn load(self, values: &[T; LANES]) -> [T; LANES] {
        *values
    }

    #[inline(always)]
    fn load_f32(self, values: &[f32; LANES]) -> [T; LANES] {
        from_fn(|i| values[i].into())
    }

    #[inline(always)]
    fn load_f16(self, values: &[f16; LANES]) -> [T; LANES] {
        from_fn(|i| values[i].to_f32().into())
    }

    #[inline(always)]
    fn store(self, vector: [T; LANES]) -> [T; LANES] {
        vector
    }

    #[inline(always)]
    fn add(self, a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| a[i] + b[i])
    }

    #[inline(always)]
    fn sub(self, a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| a[i] - b[i])
    }

    #[inline(always)]
    fn mul(self, a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| a[i] * b[i])
    }

    #[inline(always)]
    fn div(self, a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| a[i] / b[i])
    }

    #[inline(always)]
    fn max(self, a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| if a[i] > b[i] { a[i] } else { b[i] })
    }

    #[inline(always)]
    fn mul_add(self, a: [T; LANES], b: [T; LANES], c: [T; LANES]) -> [T; LANES] {
        from_fn(|i| a[i] * b[i] + c[i])
    }

    #[inline(always)]
    fn if_negative(self, test: [T; LANES], a: [T; LANES], b: [T; LANES]) -> [T; LANES] {
        from_fn(|i| if test[i] < T::ZERO { a[i] } else { b[i] })
    }

    #[inline(always)]
    fn sums(self, vectors: [[T; LANES]; LANES]) -> [T; LANES] {
        vectors.map(|v| ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7])))
    }

    #[inline(always)]
    fn decay(self, x: [T; LANES]) -> [T; LANES] {
        T::decay(x)
    }

    #[inline(always)]
    fn ln_1p(self, u: [T; LANES]) -> [T; LANES] {
        T::ln_1p(u)
    }

    #[inline(always)]
    fn ln(self, x: [T; LANES]) -> [T; LANES] {
        T::ln(x)
    }
}

impl SingleLanes for Portable<f32> {
    #[inline(always)]
    fn power_of_two(self, rounded: [f32; LANES]) -> [f32; LANES] {
        rounded.map(|k| f32::from_bits(k.to_bits() << 23))
    }

    #[inline(always)]
    fn split(self, x: [f32; LANES]) -> [[f32; LANES]; 2] {
        let mantissa = |x: f32| f32::from_bits(x.to_bits() & 0x7f_ffff | 1f32.to_bits());
        [x.map(|x| (x.to_bits() >> 23) as f32 - 127.0), x.map(mantissa)]
    }

    #[inline(always)]
    fn abs(self, x: [f32; LANES]) -> [f32; LANES] {
        x.map(f32::abs)
    }
}
