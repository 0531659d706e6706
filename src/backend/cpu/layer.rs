//! A layer of several units, applied to a block of rows.
//!
//! Activations are held row by row, each row padded to whole lanes.

use faer::{Accum, MatMut, MatRef};

use super::lanes::{LANES, Lanes};
use super::real::Real;
use super::table::{Element, Sparse, Table, by_layout};
use super::workers::{Rows, clear};

/// The size of a layer. It is stored input by input with the biases last, so that one feature's
/// weights fill whole vectors: the transpose of the layout of [`Shape`](crate::problem::Shape).
#[derive(Clone, Copy)]
pub(super) struct Layer {
    pub inputs: usize,
    pub units: usize,
}

impl Layer {
    /// The length of a row of activations.
    pub fn width(self) -> usize {
        self.units.next_multiple_of(LANES)
    }

    pub fn len(self) -> usize {
        (self.inputs + 1) * self.width()
    }

    /// Visits each pair of a position in a point and in a layer, in an order that is kind to caches.
    #[inline(always)]
    pub fn transpose(self, mut visit: impl FnMut(usize, usize)) {
        let (stride, width) = (self.inputs + 1, self.width());
        for first in (0..stride).step_by(32) {
            for unit in 0..self.units {
                (first..stride.min(first + 32))
                    .for_each(|j| visit(unit * stride + j, j * width + unit));
            }
        }
    }

    pub fn load<T: Real>(self, x: &[f64], layer: &mut Vec<T>) {
        layer.resize(self.len(), T::ZERO);
        self.transpose(|from, to| layer[to] = T::round_from(x[from]));
    }

    /// The weights, without the biases.
    pub fn weights<T>(self, layer: &[T]) -> MatRef<'_, T> {
        MatRef::from_row_major_slice(
            &layer[..self.inputs * self.width()],
            self.inputs,
            self.width(),
        )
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
        input: &Input<'_, L::Real>,
        layer: &[L::Real],
        out: &mut [L::Real],
    ) {
        let biases = &layer[self.inputs * self.width()..];
        out.chunks_exact_mut(self.width()).for_each(|row| row.copy_from_slice(biases));
        match *input {
            Input::Dense(z) => {
                L::Real::multiply(self.view_mut(out), Accum::Add, z, self.weights(layer))
            }
            Input::Sparse(table, rows) => by_layout!(table,
                _dense => (),
                sparse => l.enable(#[inline(always)] || sparse.forward(l, rows, layer, out)),
            ),
        }
    }

    /// W += Zᵀ δ, with each feature squared if `squared`; the caller squares a dense input.
    pub fn add_weights<L: Lanes>(
        self,
        l: L,
        input: &Input<'_, L::Real>,
        squared: bool,
        delta: &[L::Real],
        layer: &mut [L::Real],
    ) {
        let weights = &mut layer[..self.inputs * self.width()];
        match *input {
            Input::Dense(z) => L::Real::multiply(
                self.view_mut(weights),
                Accum::Add,
                z.transpose(),
                self.view(delta),
            ),
            Input::Sparse(table, rows) => by_layout!(table,
                _dense => (),
                sparse => l.enable(#[inline(always)] || sparse.backward(l, rows, squared, delta, weights)),
            ),
        }
    }

    /// b += Σ δ.
    pub fn add_biases<T: Real>(self, delta: &[T], layer: &mut [T]) {
        let biases = &mut layer[self.inputs * self.width()..];
        for row in delta.chunks_exact(self.width()) {
            biases.iter_mut().zip(row).for_each(|(bias, &delta)| *bias += delta);
        }
    }
}

/// The inputs of a layer for a block of rows.
pub(super) enum Input<'a, T> {
    Dense(MatRef<'a, T>),
    Sparse(&'a Table<'a>, Rows<'a>),
}

impl<'a, T: Real> Input<'a, T> {
    /// Dense rows are used in place if they can be, and else copied to `buffer`.
    pub fn of(table: &'a Table<'a>, rows: Rows<'a>, squared: bool, buffer: &'a mut Vec<T>) -> Self {
        let columns =
            by_layout!(table, dense => dense.columns, _sparse => return Self::Sparse(table, rows));
        if let (Table::Dense(dense), Some(range), false) = (table, rows.range(), squared)
            && let Some(values) =
                T::borrow(&dense.values[range.start * columns..range.end * columns])
        {
            return Self::Dense(MatRef::from_row_major_slice(values, rows.len, columns));
        }
        if buffer.len() != rows.len * columns {
            clear(buffer, rows.len * columns);
        }
        for (at, out) in buffer.chunks_exact_mut(columns).enumerate() {
            table.copy_row(rows.get(at), out);
        }
        if squared {
            buffer.iter_mut().for_each(|z| *z *= *z);
        }
        Self::Dense(MatRef::from_row_major_slice(buffer, rows.len, columns))
    }
}

/// Calls a method for tiles of `N` vectors that together cover `$vectors`, as few as registers allow.
macro_rules! for_tiles {
    ($vectors:expr, $first:ident, $n:ident => $call:expr) => {
        let mut $first = 0;
        for_tiles!(@each $vectors, $first, $n, $call, 12 8 4 2 1);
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
        self.prefetch(l, rows);
        for_tiles!(vectors, first, N => {
            for (at, out) in out.chunks_exact_mut(vectors).enumerate() {
                let (out, mut sums) = (&mut out[first..][..N], [l.constant(0.0); N]);
                let (indices, values) = self.row(rows.get(at));
                for (&column, value) in indices.iter().zip(values) {
                    let weights = &layer[column as usize * vectors + first..][..N];
                    let z = l.constant(value.widen());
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
                    let z = l.constant(value.widen());
                    let z = if squared { l.mul(z, z) } else { z };
                    for i in 0..N {
                        sums[i] = l.store(l.mul_add(z, factors[i], l.load(&sums[i])));
                    }
                }
            }
        });
    }
}
