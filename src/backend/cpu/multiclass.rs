//! Kernels for softmax regression and the network: blocks of a sample, spread over threads.

use std::cell::RefCell;

use super::CpuStore;
use super::gram::{self, Coefficients};
use super::lanes::Lanes;
use super::layer::{Input, Layer};
use super::propagation::{Activations, BLOCK, Layers, Propagation};
use super::real::Real;
use super::workers::{Rows, Workers, clear, no_extras, reuse};
use crate::backend::Budget;
use crate::backend::{Kernels, pairs};
use crate::core::vector::add_scaled;
use crate::problem::Shape;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// The sums over one part of a sample, and the memory to find them in.
#[repr(align(128))]
struct Part<T> {
    loss: f64,
    /// Sums in the working precision, moved to `total` before rounding errors build up.
    recent: Layers<T>,
    /// Both layers; empty until `recent` is first moved here.
    total: Vec<f64>,
    found: Activations<T>,
    input: Vec<T>,
    buffers: [Vec<T>; 4],
}

impl<T> Default for Part<T> {
    fn default() -> Self {
        let (recent, found, buffers) = Default::default();
        Self { loss: 0.0, recent, total: vec![], found, input: vec![], buffers }
    }
}

impl<T: Real> Layers<T> {
    /// Adds both layers to `total`, and zeroes them.
    fn drain_into(&mut self, total: &mut Vec<f64>) {
        total.resize(self.first.len() + self.output.len(), 0.0);
        let (first, output) = total.split_at_mut(self.first.len());
        for (total, recent) in [(first, &mut self.first), (output, &mut self.output)] {
            for (total, recent) in total.iter_mut().zip(recent) {
                *total += std::mem::replace(recent, T::ZERO).into();
            }
        }
    }
}

pub(super) struct Multiclass<'a, L: Lanes> {
    net: Propagation<'a, L>,
    shape: Shape,
    x: RefCell<Layers<L::Real>>,
    parts: RefCell<Vec<Part<L::Real>>>,
    gram: RefCell<gram::Scratch<L::Real>>,
}

impl<'a, L: Lanes> Multiclass<'a, L> {
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: Shape) -> Self {
        let (x, parts, gram) = Default::default();
        Self { net: Propagation::new(l, store, shape), shape, x, parts, gram }
    }

    fn loaded(&self, x: &[f64]) -> Layers<L::Real> {
        let mut layers = Layers::default();
        self.net.load(x, &mut layers);
        layers
    }

    fn part_len(&self, sample: &Sample) -> usize {
        let row_work = self.net.store.row_work * self.net.first.width() / 4;
        Workers::part_len(sample.len(), row_work, self.net.first.len())
    }

    /// Calls `visit` on each block of the sample, with `x` and with the item of `extras` for its
    /// part. Writes the mean of what was added to `mean`, unless that is empty, and returns the
    /// mean loss.
    fn sweep<X: Send>(
        &self,
        x: &[f64],
        sample: &Sample,
        extras: impl ExactSizeIterator<Item = X> + Send,
        mean: &mut [f64],
        visit: impl Fn(Rows<'_>, &Layers<L::Real>, &mut Part<L::Real>, &mut X) + Sync,
    ) -> f64 {
        let (net, adds) = (self.net, !mean.is_empty());
        let (mut layers, mut parts) = (self.x.borrow_mut(), self.parts.borrow_mut());
        net.load(x, &mut layers);
        let (layers, ranges) = (&*layers, Rows::of(sample).chunks(self.part_len(sample)));
        let parts = reuse(&mut parts, ranges.len());
        // Wide, sparse rows touch each sum seldom, and moving the sums would outweigh the blocks.
        let interval = (16 * net.first.inputs).div_ceil(BLOCK * net.store.row_work);
        net.store.workers.for_each(
            ranges.zip(parts.iter_mut()).zip(extras),
            |((rows, part), mut extra)| {
                part.loss = 0.0;
                part.total.clear();
                if adds {
                    clear(&mut part.recent.first, net.first.len());
                    clear(&mut part.recent.output, net.output.map_or(0, Layer::len));
                }
                for (count, block) in rows.chunks(BLOCK).enumerate() {
                    if adds && count > 0 && count % interval == 0 {
                        part.recent.drain_into(&mut part.total);
                    }
                    visit(block, layers, part, &mut extra);
                }
            },
        );
        let share = 1.0 / sample.len() as f64;
        if let Some((first, others)) = parts.split_first_mut().filter(|_| adds) {
            first.recent.drain_into(&mut first.total);
            for part in others {
                part.recent.drain_into(&mut first.total);
                add_scaled(&mut first.total, 1.0, &part.total);
            }
            let (total, output_total) = first.total.split_at(net.first.len());
            let (mean, output_mean) = mean.split_at_mut(self.shape.first_layer());
            net.first.transpose(|to, from| mean[to] = share * total[from]);
            net.output.inspect(|layer| {
                layer.transpose(|to, from| output_mean[to] = share * output_total[from])
            });
        }
        share * parts.iter().map(|part| part.loss).sum::<f64>()
    }
}

impl<L: Lanes> FiniteSum for Multiclass<'_, L> {
    fn terms(&self) -> usize {
        self.net.store.data.features().rows()
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (net, adds) = (self.net, !gradient.is_empty());
        Ok(self.sweep(x, sample, no_extras(), gradient, |rows, x, part, ()| {
            let input = Input::of(&net.store.table, rows, false, &mut part.input);
            part.loss += net.forward(rows, &input, x, &mut part.found);
            if adds {
                net.backward(&input, x, &part.found, &mut part.buffers[0], &mut part.recent);
            }
        }))
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (net, x, sample, part_len) =
            (self.net, self.loaded(x), sample.clone(), self.part_len(sample));
        let mut kept: Vec<Vec<Activations<L::Real>>> = Vec::new();
        kept.resize_with(sample.len().div_ceil(part_len), Vec::new);
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.sweep(vector, &sample, kept.iter_mut(), product, |rows, vector, part, kept| {
                let input = Input::of(&net.store.table, rows, false, &mut part.input);
                let block = rows.start % part_len / BLOCK;
                // The first product finds the activations as it goes.
                if block == kept.len() {
                    kept.push(Activations::default());
                    net.forward(rows, &input, &x, &mut kept[block]);
                }
                net.product(
                    &input,
                    [&x, vector],
                    kind,
                    &kept[block],
                    &mut part.buffers,
                    &mut part.recent,
                );
            });
            Ok(())
        }))
    }
}

impl<L: Lanes> Kernels for Multiclass<'_, L> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        _: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        let (net, x) = (self.net, self.loaded(x));
        let pairs = pairs::of(self.shape);
        let fill =
            |rows: Rows<'_>, (found, input): &mut (Activations<_>, _), out: &mut [L::Real]| {
                net.forward(rows, &Input::of(&net.store.table, rows, false, input), &x, found);
                let probabilities = found.probabilities.chunks_exact(net.first.width());
                for ((out, p), &weight) in
                    out.chunks_exact_mut(pairs.len()).zip(probabilities).zip(&found.weights)
                {
                    for (out, &(k, l)) in out.iter_mut().zip(&pairs) {
                        *out = L::Real::from(weight) * p[k] * p[l];
                    }
                }
            };
        let coefficients = Coefficients { per_row: pairs.len(), fill: &fill };
        let scratch = &mut self.gram.borrow_mut();
        let triangle = gram::accumulate(net.l, net.store, sample, budget, &coefficients, scratch);
        Ok(pairs::assemble(self.shape, |i, j, pair| {
            triangle[(gram::row_start(i) + j) * pairs.len() + pair]
        }))
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (net, mut diagonal) = (self.net, vec![0.0; self.dimension()]);
        self.sweep(x, sample, no_extras(), &mut diagonal, |rows, x, part, ()| {
            let (table, found) = (&net.store.table, &mut part.found);
            net.forward(rows, &Input::of(table, rows, false, &mut part.input), x, found);
            for (row, &weight) in
                found.probabilities.chunks_exact_mut(net.first.width()).zip(&found.weights)
            {
                row.iter_mut().for_each(|p| *p *= L::Real::from(weight) * (L::Real::ONE - *p));
            }
            let squares = Input::of(table, rows, true, &mut part.input);
            net.first.add_weights(
                net.l,
                &squares,
                true,
                &found.probabilities,
                &mut part.recent.first,
            );
            net.first.add_biases(&found.probabilities, &mut part.recent.first);
        });
        Ok(diagonal)
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (net, units, part_len) = (self.net, self.shape.units, self.part_len(sample));
        let mut hidden = vec![0.0; sample.len() * units];
        self.sweep(
            x,
            sample,
            hidden.chunks_mut(part_len * units),
            &mut [],
            |rows, x, part, out| {
                net.forward(
                    rows,
                    &Input::of(&net.store.table, rows, false, &mut part.input),
                    x,
                    &mut part.found,
                );
                let out = out[rows.start % part_len * units..].chunks_exact_mut(units);
                for (out, row) in out.zip(part.found.hidden.chunks_exact(net.first.width())) {
                    out.iter_mut().zip(row).for_each(|(out, &h)| *out = h.into());
                }
            },
        );
        Ok(hidden)
    }

    fn epsilon(&self) -> f64 {
        L::Real::EPSILON
    }
}
