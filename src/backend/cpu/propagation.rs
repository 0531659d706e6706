//! The passes through the layers, for one block of rows. Softmax regression has one layer.
//!
//! The passes work on *levels*: a buffer with the activations of each layer for all the block's
//! rows, layer after layer.

use faer::Accum;

use super::layer::{Input, Layer};
use super::rows::Rows;
use super::store::CpuStore;
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;
use crate::loss::{Block, Loss};
use crate::predictor::Shape;
use crate::{Activation, CurvatureKind};

/// The most rows in a block: enough for a matrix product to run at full speed.
pub(super) const BLOCK: usize = 256;

pub(super) struct Propagation<'a, L> {
    pub l: L,
    pub store: &'a CpuStore<'a>,
    pub loss: Loss,
    pub layers: Vec<Layer>,
    pub activation: Activation,
    /// Whether a softmax ties a row's scores together. Otherwise each has a loss of its own.
    pub is_softmax: bool,
}

impl<'a, L: Lanes> Propagation<'a, L> {
    /// Through the first `depth` layers of a problem.
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: &Shape, depth: usize) -> Self {
        let layers = Layer::stack(&shape.layers[..depth], &store.table);
        let is_softmax = shape.is_softmax();
        Self { l, store, loss: shape.loss(), layers, activation: shape.activation, is_softmax }
    }

    /// The layer that gives the scores.
    pub fn last(&self) -> Layer {
        self.layers[self.layers.len() - 1]
    }

    /// The elements that levels hold for each row.
    pub fn row_len(&self) -> usize {
        self.last().level + self.last().width()
    }

    fn level<'b>(&self, levels: &'b [L::Real], depth: usize) -> &'b [L::Real] {
        let (rows, layer) = (levels.len() / self.row_len(), self.layers[depth]);
        &levels[rows * layer.level..][..rows * layer.width()]
    }

    /// The level below `depth`, which is empty for the first layer, and that at `depth`.
    pub fn split<'b>(&self, levels: &'b mut [L::Real], depth: usize) -> [&'b mut [L::Real]; 2] {
        let (rows, layer) = (levels.len() / self.row_len(), self.layers[depth]);
        let below = depth.checked_sub(1).map_or(0, |below| self.layers[below].level);
        let (lower, upper) = levels.split_at_mut(rows * layer.level);
        [&mut lower[rows * below..], &mut upper[..rows * layer.width()]]
    }

    /// The level below `depth` as that layer's input.
    fn hidden<'b>(&self, level: &'b [L::Real], depth: usize) -> Input<'b, L::Real> {
        let below = self.layers[depth - 1];
        Input::Dense(below.view(level).subcols(0, below.units))
    }

    /// Fills `found` with the hidden activations and, on top, the weighted slopes. Returns the sum of
    /// the weighted losses. It also fills `curvatures`, unless that is empty.
    pub fn forward(
        &self,
        rows: Rows<'_>,
        input: Input<'_, L::Real>,
        x: &[L::Real],
        found: &mut [L::Real],
        (curvatures, kind): (&mut [L::Real], CurvatureKind),
    ) -> f64 {
        let (l, top) = (self.l, self.layers.len() - 1);
        self.layers[0].forward(l, input, x, self.split(found, 0)[1]);
        for depth in 1..=top {
            let [below, level] = self.split(found, depth);
            self.specialised(
                #[inline(always)]
                |activation| {
                    for h in below.as_chunks_mut().0 {
                        *h = l.store(activation.lanes(l, l.load(h)));
                    }
                },
            );
            self.layers[depth].forward(l, self.hidden(below, depth), x, level);
        }
        let ([_, scores], last) = (self.split(found, top), self.last());
        let [mut targets, mut weights] = [[L::Real::ZERO; BLOCK]; 2];
        self.store.targets(l, rows, [&mut targets, &mut weights, scores], last.width());
        if !self.is_softmax {
            return self.link_each(rows, scores, (&mut targets, &weights), (curvatures, kind));
        }
        let curvatures = (!curvatures.is_empty()).then_some((curvatures, kind));
        let block =
            Block { units: last.units, scores, curvatures, targets: &targets, weights: &weights };
        self.loss.block(l, block, || ())
    }

    /// A loss of one score takes a row in each lane. So each score in turn is packed for it, and what it
    /// finds is spread out again.
    fn link_each(
        &self,
        rows: Rows<'_>,
        scores: &mut [L::Real],
        (targets, weights): (&mut [L::Real], &[L::Real]),
        (curvatures, kind): (&mut [L::Real], CurvatureKind),
    ) -> f64 {
        let (units, width, mut loss) = (self.last().units, self.last().width(), 0.0);
        for unit in 0..units {
            if units > 1 {
                for (at, target) in targets[..rows.len].iter_mut().enumerate() {
                    *target = Real::round_from(self.store.data.target_of_score(rows.get(at), unit));
                }
            }
            let mut packed = [[L::Real::ZERO; BLOCK]; 2];
            let [slopes, bends] =
                packed.each_mut().map(|packed| &mut packed[..rows.len.next_multiple_of(LANES)]);
            slopes.iter_mut().zip(scores.chunks(width)).for_each(|(out, row)| *out = row[unit]);
            let bends = Some((bends, kind));
            let block = Block { units: 1, scores: slopes, curvatures: bends, targets, weights };
            loss += self.loss.block(self.l, block, || ());
            for (level, packed) in [&mut *scores, &mut *curvatures].into_iter().zip(packed) {
                level.chunks_mut(width).zip(packed).for_each(|(row, value)| row[unit] = value);
            }
        }
        let rows = scores.chunks_mut(width).chain(curvatures.chunks_mut(width));
        rows.for_each(|row| row[units..].fill(L::Real::ZERO));
        loss
    }

    /// out = δ Wᵀ, or out += δ Wᵀ, for the layer at `depth`.
    fn through(
        &self,
        depth: usize,
        delta: &[L::Real],
        x: &[L::Real],
        add: Accum,
        out: &mut [L::Real],
    ) {
        let (layer, below) = (self.layers[depth], self.layers[depth - 1]);
        let out = below.view_mut(out).subcols_mut(0, below.units);
        L::Real::multiply_small(out, add, layer.view(delta), layer.weights(x).transpose());
    }

    /// Runs `task`, which must be inlined, compiled for the lanes and for the activation.
    #[inline(always)]
    fn specialised(&self, task: impl FnOnce(Activation)) {
        self.l.enable(
            #[inline(always)]
            || self.activation.specialise(task),
        );
    }

    /// Multiplies by the slope of the activation.
    fn times_slope(&self, values: &mut [L::Real], hidden: &[L::Real]) {
        self.specialised(
            #[inline(always)]
            |activation| {
                values.iter_mut().zip(hidden).for_each(|(v, &h)| *v *= activation.slope(h))
            },
        );
    }

    /// Takes the errors at `depth` one level down, where they replace the activations.
    pub fn descend(&self, depth: usize, x: &[L::Real], [found, back]: [&mut [L::Real]; 2]) {
        let [hidden, delta] = self.split(found, depth);
        let back = &mut back[..hidden.len()];
        self.through(depth, delta, x, Accum::Replace, back);
        self.specialised(
            #[inline(always)]
            |activation| {
                hidden.iter_mut().zip(back).for_each(|(h, b)| *h = *b * activation.slope(*h))
            },
        );
    }

    /// Adds the block's gradient to `sums`. It uses up `found`.
    pub fn backward(
        &self,
        input: Input<'_, L::Real>,
        x: &[L::Real],
        [found, back]: [&mut [L::Real]; 2],
        sums: &mut [L::Real],
    ) {
        for depth in (1..self.layers.len()).rev() {
            let [hidden, delta] = self.split(found, depth);
            self.layers[depth].add(self.l, self.hidden(hidden, depth), delta, sums);
            self.descend(depth, x, [found, back]);
        }
        self.layers[0].add(self.l, input, self.level(found, 0), sums);
    }

    /// Turns a change in the scores into the change in the slopes: a ∘ (change − its mean under a),
    /// or a ∘ change if each score has a loss of its own.
    pub fn bend(&self, change: &mut [L::Real], curvatures: &[L::Real]) {
        if !self.is_softmax {
            return change.iter_mut().zip(curvatures).for_each(|(change, &a)| *change *= a);
        }
        let (l, vectors, zero) = (self.l, self.last().width() / LANES, self.l.constant(0.0));
        let groups = change.as_chunks_mut::<LANES>().0.chunks_mut(LANES * vectors);
        l.enable(
            #[inline(always)]
            || {
                for (change, a) in groups.zip(curvatures.as_chunks().0.chunks(LANES * vectors)) {
                    // The second round takes off the first one's rounding error, which would swamp
                    // the small curvature of a row whose top class is nearly certain.
                    for _ in 0..2 {
                        let (mut totals, mut moments) = ([zero; LANES], [zero; LANES]);
                        for (at, (change, a)) in
                            change.chunks(vectors).zip(a.chunks(vectors)).enumerate()
                        {
                            for (change, a) in change.iter().zip(a) {
                                totals[at] = l.add(totals[at], l.load(a));
                                moments[at] = l.mul_add(l.load(a), l.load(change), moments[at]);
                            }
                        }
                        let total = l.max(l.sums(totals), l.constant(f32::MIN_POSITIVE));
                        let means = l.store(l.div(l.sums(moments), total));
                        for (change, mean) in change.chunks_mut(vectors).zip(means) {
                            for change in change {
                                *change = l.store(l.sub(l.load(change), l.splat(mean)));
                            }
                        }
                    }
                    for (change, a) in change.iter_mut().zip(a) {
                        *change = l.store(l.mul(l.load(change), l.load(a)));
                    }
                }
            },
        );
    }

    /// Adds the block's product with `vector` to `sums`, by Pearlmutter's method: `d_name` is the
    /// derivative of `name` along the vector. A single layer needs neither `x` nor `found`.
    pub fn product(
        &self,
        input: Input<'_, L::Real>,
        [x, vector]: [&[L::Real]; 2],
        (found, curvatures, kind): (&[L::Real], &[L::Real], CurvatureKind),
        [d_found, d_back, back]: [&mut [L::Real]; 3],
        sums: &mut [L::Real],
    ) {
        let (l, top) = (self.l, self.layers.len() - 1);
        self.layers[0].forward(l, input, vector, self.split(d_found, 0)[1]);
        for (depth, layer) in self.layers.iter().enumerate().skip(1) {
            let (h, [d_h, d_level]) = (self.level(found, depth - 1), self.split(d_found, depth));
            self.times_slope(d_h, h);
            layer.forward(l, self.hidden(h, depth), vector, d_level);
            let by_inputs = self.layers[depth - 1].view(d_h).subcols(0, layer.inputs);
            L::Real::multiply_small(
                layer.view_mut(d_level),
                Accum::Add,
                by_inputs,
                layer.weights(x),
            );
        }
        self.bend(self.split(d_found, top)[1], curvatures);

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        let whole = kind == CurvatureKind::Hessian && top > 0;
        if whole {
            self.split(back, top)[1].copy_from_slice(self.level(found, top));
        }
        for (depth, layer) in self.layers.iter().enumerate().skip(1).rev() {
            let (h, [d_h, d_delta]) = (self.level(found, depth - 1), self.split(d_found, depth));
            let ([d_back, _], [back, delta]) = (self.split(d_back, depth), self.split(back, depth));
            layer.add(l, self.hidden(h, depth), d_delta, sums);
            self.through(depth, d_delta, x, Accum::Replace, d_back);
            if whole {
                layer.add_weights(l, self.hidden(d_h, depth), false, delta, sums);
                self.through(depth, delta, vector, Accum::Add, d_back);
                self.through(depth, delta, x, Accum::Replace, back);
            }
            self.times_slope(d_back, h);
            if whole {
                for (((d_back, &back), &h), &d_h) in d_back.iter_mut().zip(&*back).zip(h).zip(&*d_h)
                {
                    *d_back += back * self.activation.bend(h) * d_h;
                }
                self.times_slope(back, h);
            }
            d_h.copy_from_slice(d_back);
        }
        self.layers[0].add(l, input, self.level(d_found, 0), sums);
    }
}
