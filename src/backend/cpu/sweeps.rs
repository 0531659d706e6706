//! Dual coordinate sweeps over sparse rows (Shalev-Shwartz and Zhang, 2013), for any loss.
//!
//! Each row keeps slopes α, and the weights are always −gain Σ α z. At the optimum, α is the slope of
//! the row's weighted loss. A visit takes a Newton step on that equation, in which a change Δ in α
//! moves the row's own scores by −q Δ, for q = gain ‖z‖²:
//!
//! ```text
//! (I + q ℓ″) Δ = ℓ′ − α.
//! ```
//!
//! Eight rows are visited at a time, so that their losses fill a vector.

use rand::{RngExt, SeedableRng};

use super::layer::{Input, Layer};
use super::rows::{Rows, aligned};
use super::store::CpuStore;
use super::table::{BLOCK, Element, Table, by_layout, prefetch};
use crate::backend::{Enough, Epoch, Sweeps};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::{Real, wide_sum};
use crate::core::vector::{add_scaled, dot};
use crate::core::{Random, scramble};
use crate::loss::{Block, Loss};
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// See [`Store::sweep`](crate::backend::Store::sweep).
pub(super) fn run<L: Lanes>(
    l: L,
    store: &CpuStore<'_>,
    shape: &Shape,
    sample: &Sample,
    plan: Sweeps,
    enough: Enough<'_>,
) -> Result<Vec<f64>> {
    let layer = Layer::stack(&shape.layers, &store.table)[0];
    let width = if layer.units == 1 { 1 } else { layer.width() };
    let zeros = |len: usize| vec![L::Real::ZERO; len];
    let (mut buffer, kept) = (Vec::new(), zeros(store.data.features().rows() * (1 + 2 * width)));
    let weights = aligned(&mut buffer, shape.stride() * width);
    let mut state = State { l, store, loss: shape.loss(), layer, width, plan, weights, kept };
    let mut order = Vec::from_iter(sample.iter().map(|row| row as u32));
    let (mut random, mut first) = (Random::seed_from_u64(plan.seed), true);
    let mut anchors = vec![0.0; width];
    loop {
        shuffle(&mut order, random.random());
        let (rows, measures) = (Rows::listed(&order), std::mem::take(&mut first));
        let mut epoch = match layer.units {
            1 => l.enable(
                #[inline(always)]
                || state.epoch_of_one(rows, measures),
            ),
            _ => l.enable(
                #[inline(always)]
                || state.epoch_of_several(rows, measures),
            ),
        };
        // An intercept is penalised only for leaving its anchor. Moving the anchor to where it is after
        // each epoch makes it free in the limit (the method of multipliers).
        let biases = &mut state.weights[shape.features * width..];
        let strain = Vec::from_iter(biases.iter().zip(&anchors).map(|(&bias, anchor)| {
            if plan.is_bias_penalised { 0.0 } else { bias.into() - anchor }
        }));
        let of_anchors =
            if plan.bias > 0.0 { dot(&strain, &strain) / (plan.gain * plan.bias) } else { 0.0 };
        epoch.gap =
            (plan.boldness * epoch.gap + of_anchors * plan.shared / plan.bias.max(1e-300)) / 2.0;
        if enough(epoch)? {
            break;
        }
        add_scaled(&mut anchors, 1.0, &strain);
        biases.iter_mut().zip(strain).for_each(|(bias, strain)| *bias += Real::round_from(strain));
    }
    let mut x = vec![0.0; shape.dimension()];
    match layer.units {
        1 => x.iter_mut().zip(state.weights).for_each(|(x, weight)| *x = (*weight).into()),
        _ => layer.unload(&[(state.weights, &[])], 1.0, &mut x, store.workers),
    }
    Ok(x)
}

/// Fisher and Yates's shuffle. A perfectly even one would take a tenth of an epoch of short rows.
fn shuffle(order: &mut [u32], seed: u64) {
    for at in 1..order.len() as u64 {
        order.swap(at as usize, (((scramble(seed, at) >> 32) * (at + 1)) >> 32) as usize);
    }
}

struct State<'a, L: Lanes> {
    l: L,
    store: &'a CpuStore<'a>,
    loss: Loss,
    layer: Layer,
    /// The scores of a row, with their padding.
    width: usize,
    plan: Sweeps,
    /// Feature by feature, with the biases last.
    weights: &'a mut [L::Real],
    /// For each row: q, α, and the curvatures at its last visit.
    kept: Vec<L::Real>,
}

impl<L: Lanes> State<'_, L> {
    /// Prefetches what the next rows keep. If `measures`, it also finds q for these.
    #[inline(always)]
    fn prepare(&mut self, rows: Rows<'_>, measures: bool) {
        let (len, Sweeps { gain, bias, shared, boldness, .. }) = (1 + 2 * self.width, self.plan);
        for &row in rows.listed_ahead(LANES) {
            prefetch(self.l, self.kept.as_ptr().wrapping_add(row as usize * len), len - 1);
        }
        for row in (0..rows.len).filter(|_| measures).map(|at| rows.get(at)) {
            let length = by_layout!(&self.store.table, _dense => 0.0, sparse => squared_length(self.l, sparse.row(row).1));
            // The other rows of a visit move this one's scores too, by what they have in common. Their
            // changes have random signs, so two of the seven allow for that.
            self.kept[row * len] =
                Real::round_from(gain / boldness * (length + bias + 2.0 * (shared + bias)));
        }
    }

    /// Turns scores into weighted slopes, and returns the sum of the weighted losses.
    #[inline(always)]
    fn slopes(&self, rows: Rows<'_>, scores: &mut [L::Real], curvatures: &mut [L::Real]) -> f64 {
        let [mut targets, mut weights] = [[L::Real::ZERO; LANES]; 2];
        self.store.targets(self.l, rows, [&mut targets, &mut weights, scores], self.width);
        let (units, curvatures) = (self.layer.units, Some((curvatures, CurvatureKind::Hessian)));
        self.loss.block(
            self.l,
            Block { units, scores, curvatures, targets: &targets, weights: &weights },
            || (),
        )
    }

    /// An epoch for one score, with a row in each lane. Its gap is Σ q (ℓ′ − α)².
    #[inline(always)]
    fn epoch_of_one(&mut self, order: Rows<'_>, measures: bool) -> Epoch {
        let (l, table, bias) = (self.l, &self.store.table, self.layer.inputs);
        let (mut epoch, mut block) = (Epoch::default(), [L::Real::ZERO; BLOCK]);
        // The scores of real targets have no natural scale to keep their moves within.
        let doubt = l.constant(self.loss.facts().takes.domain().is_none().into());
        for rows in order.chunks(LANES) {
            by_layout!(table, _dense => (), sparse => sparse.times::<L, false>(l, rows, self.weights, &mut block));
            self.prepare(rows, measures);
            let mut slopes =
                l.store(l.add(l.load(&block.as_chunks().0[0]), l.splat(self.weights[bias])));
            let [mut curvatures, mut q, mut alpha, mut last] = [[L::Real::ZERO; LANES]; 4];
            epoch.loss += self.slopes(rows, &mut slopes, &mut curvatures);
            let kept = self.kept.as_chunks_mut::<3>().0;
            (0..rows.len).for_each(|at| [q[at], alpha[at], last[at]] = kept[rows.get(at)]);

            let miss = l.sub(l.load(&slopes), l.load(&alpha));
            let curvature = on_the_way(l, l.load(&curvatures), l.load(&last), l.mul(miss, doubt));
            let change = l.div(miss, l.mul_add(l.load(&q), curvature, l.constant(1.0)));
            epoch.gap += wide_sum(l.store(l.mul(l.load(&q), l.mul(miss, miss))));
            let alpha = l.store(l.add(l.load(&alpha), change));
            (0..rows.len).for_each(|at| kept[rows.get(at)] = [q[at], alpha[at], curvatures[at]]);
            block.as_chunks_mut().0[0] =
                l.store(l.mul(change, l.splat(Real::round_from(-self.plan.gain))));
            self.weights[bias] +=
                Real::round_from(self.plan.bias * wide_sum(block.as_chunks().0[0]));
            by_layout!(table, _dense => (), sparse => sparse.add_rows::<L, _, false>(l, rows, &block, self.weights));
        }
        epoch
    }

    /// The same for several scores, which fill the lanes.
    #[inline(always)]
    fn epoch_of_several(&mut self, order: Rows<'_>, measures: bool) -> Epoch {
        let (l, layer, width) = (self.l, self.layer, self.width);
        let [gain, bias] = [-self.plan.gain, self.plan.bias].map(L::Real::round_from);
        let (mut epoch, mut both) = (Epoch::default(), vec![L::Real::ZERO; 2 * LANES * width]);
        for rows in order.chunks(LANES) {
            let (slopes, curvatures) = both.split_at_mut(rows.len * width);
            layer.forward(l, Input::Rows(&self.store.table, rows), self.weights, slopes);
            self.prepare(rows, measures);
            epoch.loss += self.slopes(rows, slopes, curvatures);
            for (at, (slopes, curvatures)) in
                slopes.chunks_mut(width).zip(curvatures.chunks_mut(width)).enumerate()
            {
                epoch.gap +=
                    visit(l, slopes, curvatures, &mut self.kept[rows.get(at) * (1 + 2 * width)..]);
                for (change, own) in
                    slopes.iter_mut().zip(&mut self.weights[layer.inputs * width..])
                {
                    *change *= gain;
                    *own += bias * *change;
                }
            }
            layer.add_weights(l, Input::Rows(&self.store.table, rows), false, slopes, self.weights);
        }
        epoch
    }
}

/// The curvature that stands for those along a step: the greater of the present one and the last. Both
/// may be tiny on a row that has changed sides, so it is also enough to keep a score's move within 4.
#[inline(always)]
fn on_the_way<L: Lanes>(l: L, now: L::Vector, last: L::Vector, miss: L::Vector) -> L::Vector {
    let least = l.max(l.mul(miss, l.constant(0.25)), l.mul(miss, l.constant(-0.25)));
    l.max(l.max(now, last), least)
}

#[inline(always)]
fn squared_length<L: Lanes, E: Element>(l: L, values: &[E]) -> f64 {
    let ((vectors, rest), mut sum) = (values.as_chunks(), l.constant(0.0));
    for values in vectors {
        sum = l.mul_add(E::load(l, values), E::load(l, values), sum);
    }
    wide_sum(l.store(sum)) + rest.iter().map(|z| z.widen::<f64>().powi(2)).sum::<f64>()
}

/// Turns the slopes of a row with several scores into the change Δ, and returns q ‖ℓ′ − α‖². By the
/// formula of Sherman and Morrison, Δ = u + v q (a·u) / Σv, for the curvatures a,
/// u = (ℓ′ − α) / (1 + q a) and v = a / (1 + q a).
#[inline(always)]
fn visit<L: Lanes>(
    l: L,
    slopes: &mut [L::Real],
    curvatures: &mut [L::Real],
    kept: &mut [L::Real],
) -> f64 {
    let (q, (alphas, lasts)) = (kept[0], kept[1..].split_at_mut(slopes.len()));
    let [slopes, curvatures, alphas, lasts] =
        [slopes, curvatures, alphas, lasts].map(|all| all.as_chunks_mut::<LANES>().0);
    let mut sums = [l.constant(0.0); LANES];
    for at in 0..slopes.len() {
        let miss = l.sub(l.load(&slopes[at]), l.load(&alphas[at]));
        let a = on_the_way(l, l.load(&curvatures[at]), l.load(&lasts[at]), miss);
        let damping = l.div(l.constant(1.0), l.mul_add(l.splat(q), a, l.constant(1.0)));
        let (u, v) = (l.mul(miss, damping), l.mul(a, damping));
        (sums[0], sums[1], sums[2]) =
            (l.mul_add(a, u, sums[0]), l.add(v, sums[1]), l.mul_add(miss, miss, sums[2]));
        (lasts[at], slopes[at], curvatures[at]) = (curvatures[at], l.store(u), l.store(v));
    }
    let [moment, total, square, ..] = l.store(l.sums(sums));
    let factor = l.splat(if total > L::Real::ZERO { q * moment / total } else { L::Real::ZERO });
    for at in 0..slopes.len() {
        let change = l.mul_add(factor, l.load(&curvatures[at]), l.load(&slopes[at]));
        (slopes[at], alphas[at]) = (l.store(change), l.store(l.add(change, l.load(&alphas[at]))));
    }
    (q * square).into()
}
