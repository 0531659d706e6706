//! A layer of several units, applied to a block of rows.
//!
//! Activations are held row by row, each row padded to whole lanes.

use std::ops::Range;

use faer::{Accum, MatMut, MatRef};

use super::rows::Rows;
use super::table::{Element, Sparse, Table, by_layout, prefetch};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::predictor::LayerShape;

/// With more units, a general matrix product is faster.
const FEW_UNITS: usize = 32;
/// The features that are on their way from memory while scattered rows are copied.
const AHEAD: usize = 768;
/// Elements of a layer that are transposed at a time, in the second-level cache.
const SPAN: usize = 1 << 14;

/// A layer as the kernels hold it: input by input with the biases last, so that one feature's
/// weights fill whole vectors. That is the transpose of its layout in a point.
#[derive(Clone, Copy)]
pub(super) struct Layer {
    pub inputs: usize,
    pub units: usize,
    pub shape: LayerShape,
    /// Where it starts among the layers held in this form.
    start: usize,
    /// The widths of the layers before it, together.
    pub level: usize,
    /// Whether its weights are held unit by unit instead, for [`few_units`](super::few_units).
    pub by_unit: bool,
}

impl Layer {
    pub fn stack(shapes: &[LayerShape], table: &Table<'_>) -> Vec<Self> {
        let dense = by_layout!(table, _dense => true, _sparse => false);
        let (mut start, mut level) = (0, 0);
        let next = |&shape: &LayerShape| {
            let LayerShape { inputs, units, .. } = shape;
            let by_unit = dense && shapes.len() == 1 && units <= FEW_UNITS && inputs >= 8 * LANES;
            let layer = Self { inputs, units, shape, start, level, by_unit };
            (start, level) = (layer.range().end, level + layer.width());
            layer
        };
        shapes.iter().map(next).collect()
    }

    /// The length of a row of activations.
    pub fn width(self) -> usize {
        self.units.next_multiple_of(LANES)
    }

    pub fn range(self) -> Range<usize> {
        self.start..self.biases() + self.width()
    }

    /// Where its biases start.
    fn biases(self) -> usize {
        let by_unit = self.units.next_multiple_of(2) * self.inputs.next_multiple_of(LANES);
        self.start + if self.by_unit { by_unit } else { self.inputs * self.width() }
    }

    /// For a layer that is held unit by unit: where a unit's weights are, and its bias.
    fn unit(self, k: usize) -> (Range<usize>, usize) {
        let first = self.start + k * self.inputs.next_multiple_of(LANES);
        (first..first + self.inputs, self.biases() + k)
    }

    /// Copies this layer from a point to `layers`.
    pub fn load<T: Real>(self, x: &[f64], layers: &mut [T], workers: Workers) {
        if self.by_unit {
            for (k, unit) in x[self.shape.range()].chunks(self.inputs + 1).enumerate() {
                let (weights, bias) = self.unit(k);
                layers[weights].iter_mut().zip(unit).for_each(|(out, &x)| *out = T::round_from(x));
                layers[bias] = T::round_from(unit[self.inputs]);
            }
            return;
        }
        let (width, inputs) = (self.width(), SPAN.div_ceil(self.width()));
        workers.for_each(
            layers[self.range()].chunks_mut(inputs * width).enumerate(),
            |(span, out)| {
                for (k, unit) in x[self.shape.range()].chunks(self.inputs + 1).enumerate() {
                    let pairs = out.chunks_exact_mut(width).zip(&unit[span * inputs..]);
                    pairs.for_each(|(out, &x)| out[k] = T::round_from(x));
                }
            },
        );
    }

    /// The reverse, for `factor` times the sum of some layers. Each comes in two terms, of which the
    /// second may be empty.
    pub fn unload<T: Real>(
        self,
        terms: &[(&[T], &[f64])],
        factor: f64,
        x: &mut [f64],
        workers: Workers,
    ) {
        let add_up = |start: usize, sums: &mut [f64]| {
            for (short, long) in terms {
                add_scaled(sums, factor, &short[start..]);
                add_scaled(sums, factor, long.get(start..).unwrap_or_default());
            }
        };
        let units = x[self.shape.range()].chunks_mut(self.inputs + 1);
        if self.by_unit {
            return workers.for_each(units.enumerate(), |(k, unit)| {
                let (weights, bias) = self.unit(k);
                unit.fill(0.0);
                add_up(weights.start, &mut unit[..self.inputs]);
                add_up(bias, &mut unit[self.inputs..]);
            });
        }
        let (width, inputs) = (self.width(), SPAN.div_ceil(self.width()));
        let mut units = Vec::from_iter(units.map(|unit| unit.chunks_mut(inputs)));
        let spans = self.range().step_by(inputs * width);
        let spans =
            spans.map(|start| (start, Vec::from_iter(units.iter_mut().flat_map(Iterator::next))));
        workers.for_each(spans, |(start, units)| {
            let mut sums = vec![0.0; units[0].len() * width];
            add_up(start, &mut sums);
            for (k, unit) in units.into_iter().enumerate() {
                unit.iter_mut().zip(sums.chunks_exact(width)).for_each(|(x, sums)| *x = sums[k]);
            }
        });
    }

    /// Its weights among `layers`, without the biases.
    pub fn weights<T>(self, layers: &[T]) -> MatRef<'_, T> {
        self.view(&layers[self.start..][..self.inputs * self.width()])
    }

    /// Activations as a matrix.
    pub fn view<T>(self, activations: &[T]) -> MatRef<'_, T> {
        MatRef::from_row_major_slice(activations, activations.len() / self.width(), self.width())
    }

    pub fn view_mut<T>(self, activations: &mut [T]) -> MatMut<'_, T> {
        let rows = activations.len() / self.width();
        MatMut::from_row_major_slice_mut(activations, rows, self.width())
    }

    /// out = Z W + b.
    pub fn forward<L: Lanes>(
        self,
        l: L,
        input: Input<'_, L::Real>,
        layers: &[L::Real],
        out: &mut [L::Real],
    ) {
        let (weights, biases) = layers[self.range()].split_at(self.biases() - self.start);
        out.chunks_exact_mut(self.width()).for_each(|row| row.copy_from_slice(biases));
        match input {
            Input::Dense(z) => {
                L::Real::multiply_small(self.view_mut(out), Accum::Add, z, self.view(weights))
            }
            Input::Rows(table, rows) => by_layout!(table,
                dense => l.enable(#[inline(always)] || dense.times_units(l, rows, weights, out, self.width())),
                sparse => l.enable(#[inline(always)] || sparse.forward(l, rows, weights, out)),
            ),
        }
    }

    /// W += Zᵀ δ, with each feature squared if `squared`.
    pub fn add_weights<L: Lanes>(
        self,
        l: L,
        input: Input<'_, L::Real>,
        squared: bool,
        delta: &[L::Real],
        layers: &mut [L::Real],
    ) {
        let weights = &mut layers[self.start..self.biases()];
        match input {
            Input::Dense(z) => {
                let squares = squared.then(|| {
                    let mut squares = Vec::with_capacity(z.nrows() * z.ncols());
                    (0..z.nrows()).for_each(|i| {
                        squares.extend((0..z.ncols()).map(|j| z[(i, j)] * z[(i, j)]))
                    });
                    squares
                });
                let view = |squares| MatRef::from_row_major_slice(squares, z.nrows(), z.ncols());
                let z = squares.as_deref().map_or(z, view);
                L::Real::multiply_small(
                    self.view_mut(weights),
                    Accum::Add,
                    z.transpose(),
                    self.view(delta),
                );
            }
            Input::Rows(table, rows) => by_layout!(table,
                dense => l.enable(#[inline(always)] || match squared {
                    true => dense.add_to_units::<L, true>(l, rows, delta, self.width(), weights),
                    false => dense.add_to_units::<L, false>(l, rows, delta, self.width(), weights),
                }),
                sparse => l.enable(#[inline(always)] || sparse.backward(l, rows, squared, delta, weights)),
            ),
        }
    }

    /// b += Σ δ.
    #[inline(always)]
    pub fn add_biases<T: Real>(self, delta: &[T], layers: &mut [T]) {
        let biases = &mut layers[self.biases()..];
        for row in delta.chunks_exact(self.width()) {
            biases.iter_mut().zip(row).for_each(|(bias, &delta)| *bias += delta);
        }
    }

    /// Adds a block's gradient, given the derivatives δ with respect to the layer's outputs.
    pub fn add<L: Lanes>(
        self,
        l: L,
        input: Input<'_, L::Real>,
        delta: &[L::Real],
        layers: &mut [L::Real],
    ) {
        self.add_weights(l, input, false, delta, layers);
        l.enable(
            #[inline(always)]
            || self.add_biases(delta, layers),
        );
    }
}

/// The inputs of a layer for a block of rows.
#[derive(Clone, Copy)]
pub(super) enum Input<'a, T> {
    Dense(MatRef<'a, T>),
    /// Rows that are read where they lie.
    Rows(&'a Table<'a>, Rows<'a>),
}

impl<'a, T: Real> Input<'a, T> {
    /// For a matrix product, dense rows are used in place if they can be, and else copied to `buffer`.
    pub fn of<L: Lanes>(
        l: L,
        layer: Layer,
        table: &'a Table<'a>,
        rows: Rows<'a>,
        buffer: &'a mut Vec<T>,
    ) -> Self {
        if by_layout!(table, _dense => layer.by_unit, _sparse => true) {
            return Self::Rows(table, rows);
        }
        let columns = layer.inputs;
        if let (Table::Dense(dense), Some(range)) = (table, rows.range())
            && let Some(values) =
                T::borrow(&dense.values[range.start * columns..range.end * columns])
        {
            return Self::Dense(MatRef::from_row_major_slice(values, rows.len, columns));
        }
        buffer.resize(rows.len * columns, T::ZERO);
        let ahead = AHEAD.div_ceil(columns);
        l.enable(
            #[inline(always)]
            || {
                for (at, out) in buffer.chunks_exact_mut(columns).enumerate() {
                    if let Some(later) = rows.later(at + ahead) {
                        by_layout!(table,
                            dense => prefetch(l, dense.values.as_ptr().wrapping_add(later * columns), columns),
                            _sparse => (),
                        );
                    }
                    table.copy_row(rows.get(at), out);
                }
            },
        );
        Self::Dense(MatRef::from_row_major_slice(buffer, rows.len, columns))
    }
}

/// Calls a method for tiles of `N` vectors that together cover `$vectors`, as few as registers allow.
macro_rules! for_tiles {
    ($vectors:expr, $first:ident, $n:ident => $call:expr) => {
        let mut $first = 0;
        for_tiles!(@each $vectors, $first, $n, $call, 12 8 4 3 2 1);
    };
    (@each $vectors:expr, $first:ident, $n:ident, $call:expr, $($size:literal)*) => {$(
        while $vectors - $first >= $size {
            const $n: usize = $size;
            $call;
            $first += $size;
        }
    )*};
}

impl<E: Element> Sparse<'_, E> {
    #[inline(always)]
    fn forward<L: Lanes>(&self, l: L, rows: Rows<'_>, layer: &[L::Real], out: &mut [L::Real]) {
        let (layer, out) = (layer.as_chunks().0, out.as_chunks_mut().0);
        let vectors = out.len() / rows.len;
        for_tiles!(vectors, first, N => {
            for (at, out) in out.chunks_exact_mut(vectors).enumerate() {
                self.prefetch_after(l, rows, at);
                let (out, mut sums) = (&mut out[first..][..N], [l.constant(0.0); N]);
                let (indices, values) = self.row(rows.get(at));
                for (&column, value) in indices.iter().zip(values) {
                    let weights = &layer[column as usize * vectors + first..][..N];
                    let z = l.splat(value.widen());
                    for i in 0..N {
                        sums[i] = l.mul_add(z, l.load(&weights[i]), sums[i]);
                    }
                }
                for i in 0..N {
                    out[i] = l.store(l.add(l.load(&out[i]), sums[i]));
                }
            }
        });
    }

    #[inline(always)]
    fn backward<L: Lanes>(
        &self,
        l: L,
        rows: Rows<'_>,
        squared: bool,
        delta: &[L::Real],
        layer: &mut [L::Real],
    ) {
        let (delta, layer) = (delta.as_chunks().0, layer.as_chunks_mut().0);
        let vectors = delta.len() / rows.len;
        for_tiles!(vectors, first, N => {
            for (at, delta) in delta.chunks_exact(vectors).enumerate() {
                let mut factors = [l.constant(0.0); N];
                for i in 0..N {
                    factors[i] = l.load(&delta[first + i]);
                }
                let (indices, values) = self.row(rows.get(at));
                for (&column, value) in indices.iter().zip(values) {
                    let sums = &mut layer[column as usize * vectors + first..][..N];
                    let z = l.splat(value.widen());
                    let z = if squared { l.mul(z, z) } else { z };
                    for i in 0..N {
                        sums[i] = l.store(l.mul_add(z, factors[i], l.load(&sums[i])));
                    }
                }
            }
        });
    }
}
