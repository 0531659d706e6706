//! The cross-entropy of a softmax. Its curvatures are the probabilities.

use super::definition::{Block, Convexity, Definition, Dispersion, Facts, Takes};
use crate::CurvatureKind;
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::{Real, wide_sum};
use crate::core::special::softmax;

pub(super) struct Loss;

impl Definition for Loss {
    const FACTS: Facts = Facts {
        takes: Takes::Classes,
        curvature_bound: Some(0.25),
        decay: Some(2.0),
        // α stands for the numbers qₖ = pₖ (1 + δₖ − p·δ), which are probabilities if no |δₖ| is over
        // ½. The left side is then the divergence KL(q, p), at most χ²(q, p) = δᵀ ℓ″ δ.
        convexity: Convexity::Smooth { reach: 0.5 },
        likelihood: Some(Dispersion::Fixed),
        wgsl: include_str!("../../shaders/loss/softmax.wgsl"),
    };

    fn row(
        _: f64,
        scores: &mut [f64],
        target: f64,
        _: CurvatureKind,
        curvatures: &mut [f64],
    ) -> f64 {
        let loss = softmax(scores, target as usize);
        curvatures.copy_from_slice(scores);
        scores[target as usize] = (-loss).exp_m1();
        loss
    }

    #[inline(always)]
    fn block<L: Lanes>(
        _: f64,
        l: L,
        mut block: Block<'_, L::Real>,
        mut pause: impl FnMut(),
    ) -> f64 {
        let (vectors, zero, one) = (block.units.div_ceil(LANES), l.constant(0.0), l.constant(1.0));
        // Added to the last vector of a row, this leaves its padding no probability.
        let live = block.units - (vectors - 1) * LANES;
        let padding = l.load_f32(&std::array::from_fn(|k| if k < live { 0.0 } else { f32::MIN }));
        let groups = block.scores.as_chunks_mut::<LANES>().0.chunks_mut(LANES * vectors);
        let rows = block.targets.as_chunks::<LANES>().0.iter().zip(block.weights.as_chunks().0);
        let mut total = 0.0;
        for (first, (group, (targets, weights))) in (0..).step_by(LANES).zip(groups.zip(rows)) {
            pause();
            // Each score becomes exp(score − highest). The top class is kept out of their sum, so
            // that a tiny loss is not lost beside its 1.
            let (mut lower, mut tied) = ([zero; LANES], [zero; LANES]);
            let (mut labels, mut behind) = ([0; LANES], [L::Real::ZERO; LANES]);
            for (at, row) in group.chunks_exact_mut(vectors).enumerate() {
                row[vectors - 1] = l.store(l.add(l.load(&row[vectors - 1]), padding));
                let mut highest = l.load(&row[0]);
                for scores in &row[1..] {
                    highest = l.max(highest, l.load(scores));
                }
                let highest = greatest(l.store(highest));
                labels[at] = targets[at].into() as u32 as usize;
                behind[at] = highest - row.as_flattened()[labels[at]];
                for scores in row {
                    let below = l.sub(l.load(scores), l.splat(highest));
                    let share = l.decay(below);
                    lower[at] = l.add(lower[at], l.if_negative(below, share, zero));
                    tied[at] = l.add(tied[at], l.if_negative(below, zero, one));
                    *scores = l.store(share);
                }
            }
            let others = l.add(l.sums(lower), l.max(l.sub(l.sums(tied), one), zero));
            let losses = l.add(l.load(&behind), l.ln_1p(others));
            total += wide_sum(l.store(l.mul(l.load(weights), losses)));

            let factors = l.store(l.div(l.load(weights), l.add(one, others)));
            let others = l.store(others);
            for (at, row) in group.chunks_exact_mut(vectors).enumerate() {
                let own = row.as_flattened()[labels[at]];
                for (vector, shares) in row.iter_mut().enumerate() {
                    *shares = l.store(l.mul(l.load(shares), l.splat(factors[at])));
                    if let Some((curvatures, _)) = &mut block.curvatures {
                        curvatures.as_chunks_mut().0[(first + at) * vectors + vector] = *shares;
                    }
                }
                row.as_flattened_mut()[labels[at]] =
                    factors[at] * (own - L::Real::ONE - others[at]);
            }
        }
        total
    }

    fn predict(scores: &[f64], prediction: &mut [f64]) {
        prediction.copy_from_slice(scores);
        softmax(prediction, 0);
    }
}

#[inline(always)]
fn greatest<T: Real>(v: [T; LANES]) -> T {
    let max = |a: T, b: T| if a > b { a } else { b };
    max(max(max(v[0], v[4]), max(v[2], v[6])), max(max(v[1], v[5]), max(v[3], v[7])))
}
