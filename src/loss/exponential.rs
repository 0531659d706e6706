//! What the losses with a log link share.
//!
//! Each is a sum of terms s (eᵗ − 1 − t), where t is a multiple of log(μ/y). Written so, nothing
//! cancels when μ is near a large y. Exponents stop at a cap: the loss there is so large that any step
//! to it is refused, and yet all stays finite.

use crate::core::lanes::Lanes;
use crate::core::real::Real;

/// The greatest exponent in double precision, and in single precision.
pub(super) const CAP: (f64, f32) = (300.0, 50.0);

/// 1/k! from k = 9 down to 2, which is enough for single precision while |t| < ½.
const SERIES: [f32; 8] = [
    1.0 / 362_880.0,
    1.0 / 40_320.0,
    1.0 / 5040.0,
    1.0 / 720.0,
    1.0 / 120.0,
    1.0 / 24.0,
    1.0 / 6.0,
    0.5,
];

/// `scale` (eᵗ − 1 − t), given `grown` = `scale` eᵗ.
pub(super) fn excess(scale: f64, grown: f64, t: f64) -> f64 {
    match t.abs() {
        _ if scale == 0.0 => grown,
        ..1e-3 => scale * t * t * (0.5 + t * (1.0 / 6.0 + t * (1.0 / 24.0 + t / 120.0))),
        ..0.5 => scale * (t.exp_m1() - t),
        _ => grown - scale * (1.0 + t),
    }
}

/// The same for eight rows. `t` must be finite even where `scale` is zero.
#[inline(always)]
pub(super) fn excess_of<L: Lanes>(
    l: L,
    scale: L::Vector,
    grown: L::Vector,
    t: L::Vector,
) -> L::Vector {
    if L::Real::EPSILON == f64::EPSILON {
        let [scale, grown, t] = [scale, grown, t].map(|vector| l.store(vector));
        let lane =
            |i: usize| Real::round_from(excess(scale[i].into(), grown[i].into(), t[i].into()));
        return l.load(&std::array::from_fn(lane));
    }
    let square = l.mul(t, t);
    let mut series = l.constant(SERIES[0]);
    for &coefficient in &SERIES[1..] {
        series = l.mul_add(series, t, l.constant(coefficient));
    }
    let far = l.sub(grown, l.mul_add(scale, t, scale));
    let near =
        l.if_negative(l.sub(l.constant(0.0), scale), l.mul(scale, l.mul(square, series)), far);
    l.if_negative(l.sub(square, l.constant(0.25)), near, far)
}

#[inline(always)]
pub(super) fn capped<L: Lanes>(l: L, exponent: L::Vector) -> L::Vector {
    let cap = if L::Real::EPSILON == f64::EPSILON { CAP.0 as f32 } else { CAP.1 };
    l.if_negative(l.sub(exponent, l.constant(cap)), exponent, l.constant(cap))
}

/// eˣ, for x up to the cap.
#[inline(always)]
pub(super) fn exp<L: Lanes>(l: L, x: L::Vector) -> L::Vector {
    let decay = l.decay(x);
    l.if_negative(x, decay, l.div(l.constant(1.0), decay))
}

/// The mean that a score stands for. It is finite for any score.
pub(super) fn mean(score: f64) -> f64 {
    score.exp().min(f64::MAX)
}
