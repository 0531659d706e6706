//! Weighted sums of the outer products z zᵀ of rows, from which explicit Hessians are made.

use std::ops::Range;

use faer::{Accum, MatMut, MatRef};

use super::rows::Rows;
use super::store::CpuStore;
use super::table::{Element, Table, by_layout};
use crate::backend::{Weighted, triangle};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::Real;
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;

/// Rows multiplied at a time, for a small matrix and for a large one. Their sums are short enough
/// for single precision.
const BATCH: (usize, usize) = (256, 1024);
/// Above this order, threads share the matrix and not the rows, so that there is one copy of it.
const LARGE: usize = 256;
/// One scattered update costs as much as this many in a matrix product, in a small matrix and in a
/// large one.
const SCATTERED: (usize, usize) = (20, 80);

/// See [`Products::gram`](crate::backend::Products::gram).
pub(super) fn sums<L: Lanes>(
    l: L,
    store: &CpuStore<'_>,
    rows: &Weighted,
    columns: &[u32],
) -> Vec<f64> {
    let (order, per_row, all) = (columns.len() + 1, rows.per_row, Rows::of(&rows.rows));
    if columns.is_empty() {
        let mut sums = vec![0.0; per_row];
        // In runs, which keeps the rounding errors small.
        for run in rows.coefficients.chunks(BATCH.1 * per_row) {
            sums.iter_mut()
                .enumerate()
                .for_each(|(at, sum)| *sum += run[at..].iter().step_by(per_row).sum::<f64>());
        }
        return sums;
    }
    let gram = Gram { l, columns: Columns::new(store, columns), order, weighted: rows };
    let square = gram.columns.mean_square_length(all);
    let update = if order > 2 * LARGE { SCATTERED.1 } else { SCATTERED.0 };
    let scatter =
        store.data.features().is_sparse() && square * update < order * order * per_row.min(4);
    let len = triangle(order) * per_row;
    let outer_work = if scatter { 2 * square } else { order * order / 12 } * per_row;
    let part_len = match !scatter && order > LARGE {
        true => all.len,
        false => Workers::part_len(all.len, store.row_work + outer_work, 4 * len),
    };
    let part = |rows: Rows<'_>| {
        let mut sums = vec![0.0; len];
        match order {
            _ if scatter => l.enable(
                #[inline(always)]
                || gram.scatter(rows, &mut sums),
            ),
            ..=LARGE if per_row >= LANES => gram.by_entries(rows, &mut sums),
            ..=LARGE => gram.by_panels(rows, &mut sums, Workers { threads: 1 }),
            _ => gram.by_panels(rows, &mut sums, store.workers),
        }
        sums
    };
    let add = |mut total: Vec<f64>, sums: Vec<f64>| {
        add_scaled(&mut total, 1.0, &sums);
        total
    };
    store
        .workers
        .map(all.chunks(part_len).collect(), part)
        .into_iter()
        .reduce(add)
        .unwrap_or_default()
}

/// Some columns of a table, and the constant 1 after them.
struct Columns<'a> {
    table: &'a Table<'a>,
    listed: &'a [u32],
    /// For each column of a sparse table, its position in `listed`; empty if all are listed.
    slots: Vec<u32>,
}

impl<'a> Columns<'a> {
    fn new(store: &'a CpuStore<'_>, listed: &'a [u32]) -> Self {
        let (matrix, mut slots) = (store.data.features(), Vec::new());
        if listed.len() < matrix.columns() && matrix.is_sparse() {
            slots.resize(matrix.columns(), u32::MAX);
            (0..).zip(listed).for_each(|(slot, &column)| slots[column as usize] = slot);
        }
        Self { table: &store.table, listed, slots }
    }

    /// The nonzero entries of a sparse row, by position among these columns.
    #[inline(always)]
    fn entries(&self, row: usize, entries: &mut Vec<(usize, f64)>) {
        entries.clear();
        by_layout!(self.table, _dense => (), sparse => {
            let (indices, values) = sparse.row(row);
            entries.resize(indices.len(), (0, 0.0));
            let mut kept = 0;
            for (&column, value) in indices.iter().zip(values) {
                let slot = self.slots.get(column as usize).copied().unwrap_or(column);
                entries[kept] = (slot as usize, value.widen());
                kept += usize::from(slot != u32::MAX);
            }
            entries.truncate(kept);
        });
        entries.push((self.listed.len(), 1.0));
    }

    /// An estimate from a few of the rows.
    fn mean_square_length(&self, rows: Rows<'_>) -> usize {
        let (count, mut entries) = (rows.len.min(128), Vec::new());
        let square = |at: usize| {
            self.entries(rows.get(at * rows.len / count), &mut entries);
            entries.len().pow(2)
        };
        (0..count).map(square).sum::<usize>() / count
    }

    #[inline(always)]
    fn copy<T: Real>(&self, row: usize, entries: &mut Vec<(usize, f64)>, out: &mut [T]) {
        let count = self.listed.len();
        by_layout!(self.table,
            dense => if count == dense.columns {
                self.table.copy_row(row, &mut out[..count]);
            } else {
                let values = &dense.values[row * dense.columns..];
                out.iter_mut().zip(self.listed).for_each(|(out, &j)| *out = values[j as usize].widen());
            },
            sparse => if count == sparse.columns {
                self.table.copy_row(row, &mut out[..count]);
            } else {
                out.fill(T::ZERO);
                self.entries(row, entries);
                entries.iter().for_each(|&(slot, value)| out[slot] = T::round_from(value));
            },
        );
        out[self.listed.len()] = T::ONE;
    }
}

struct Gram<'a, L> {
    l: L,
    columns: Columns<'a>,
    order: usize,
    weighted: &'a Weighted,
}

impl<L: Lanes> Gram<'_, L> {
    fn coefficients(&self, rows: Rows<'_>) -> &[f64] {
        let per_row = self.weighted.per_row;
        &self.weighted.coefficients[rows.start * per_row..][..rows.len * per_row]
    }

    /// By a matrix product for each coefficient, in horizontal panels of equal area.
    fn by_panels(&self, rows: Rows<'_>, sums: &mut [f64], workers: Workers) {
        let (order, per_row, stride) =
            (self.order, self.weighted.per_row, self.order.next_multiple_of(LANES));
        let (batch, count) = if order > LARGE {
            (BATCH.1, (order / LARGE).next_power_of_two().max(2))
        } else {
            (BATCH.0, 1)
        };
        let border =
            |at: usize| (order * order * at / count).isqrt().next_multiple_of(16).min(order);
        let mut panels =
            Vec::from_iter((0..count).map(|at| (border(at)..border(at + 1), Vec::new())));
        let [mut plain, mut scaled] =
            [(); 2].map(|()| vec![L::Real::ZERO; rows.len.min(batch) * stride]);
        for (rows, which) in
            rows.chunks(batch).flat_map(|rows| (0..per_row).map(move |which| (rows, which)))
        {
            let [plain, scaled] =
                [&mut plain, &mut scaled].map(|buffer| &mut buffer[..rows.len * stride]);
            let blocks = rows.chunks_with(64, plain).zip(scaled.chunks_mut(64 * stride));
            workers.for_each(blocks, |((rows, plain), scaled)| {
                self.l.enable(
                    #[inline(always)]
                    || self.gather(rows, which, [plain, scaled]),
                );
            });
            let [a, b] = [&*scaled, &*plain]
                .map(|rows| MatRef::from_row_major_slice(rows, rows.len() / stride, stride));
            let mut rest = &mut *sums;
            let tasks = panels.iter_mut().map(|(range, product)| {
                let len = (triangle(range.end) - triangle(range.start)) * per_row;
                (range.clone(), product, rest.split_off_mut(..len).unwrap_or_default())
            });
            workers.for_each(tasks, |(range, product, sums)| {
                self.panel([a, b], range, product, &mut sums[which..]);
            });
        }
    }

    /// Copies some rows, as they are and times one of their coefficients.
    #[inline(always)]
    fn gather(&self, rows: Rows<'_>, which: usize, [plain, scaled]: [&mut [L::Real]; 2]) {
        let (stride, mut entries) = (plain.len() / rows.len, Vec::new());
        let factors = self.coefficients(rows)[which..].iter().step_by(self.weighted.per_row);
        for (at, ((plain, scaled), &factor)) in
            plain.chunks_mut(stride).zip(scaled.chunks_mut(stride)).zip(factors).enumerate()
        {
            if which == 0 {
                self.columns.table.prefetch_row(self.l, rows.slice(at, 1));
                self.columns.copy(rows.get(at), &mut entries, plain);
            }
            let factor = L::Real::round_from(factor);
            scaled.iter_mut().zip(plain).for_each(|(out, z)| *out = factor * *z);
        }
    }

    /// Adds some rows of the triangle of aᵀ b to every `per_row`th of `sums`.
    fn panel(
        &self,
        [a, b]: [MatRef<'_, L::Real>; 2],
        range: Range<usize>,
        product: &mut Vec<L::Real>,
        sums: &mut [f64],
    ) {
        let (Range { start, end }, per_row) = (range, self.weighted.per_row);
        product.resize((end - start) * end, L::Real::ZERO);
        let (left, corner) =
            MatMut::from_row_major_slice_mut(product, end - start, end).split_at_col_mut(start);
        let a = a.subcols(start, end - start).transpose();
        L::Real::multiply(left, Accum::Replace, a, b.subcols(0, start));
        L::Real::multiply_lower(corner, a, b.subcols(start, end - start));
        for (i, row) in (start..end).zip(product.chunks(end)) {
            let sums = &mut sums[(triangle(i) - triangle(start)) * per_row..];
            let add = |(sum, &element): (&mut f64, &L::Real)| *sum += element.into();
            match per_row {
                1 => sums.iter_mut().zip(&row[..=i]).for_each(add),
                _ => sums.iter_mut().step_by(per_row).zip(&row[..=i]).for_each(add),
            }
        }
    }

    /// For many coefficients: the products zᵢ zⱼ of the rows, times the matrix of the coefficients.
    fn by_entries(&self, rows: Rows<'_>, sums: &mut [f64]) {
        /// Elements of the triangle at a time, whose products stay in the second-level cache.
        const ELEMENTS: usize = 192;
        let (order, per_row, zero) = (self.order, self.weighted.per_row, L::Real::ZERO);
        let pairs = Vec::from_iter((0..order).flat_map(|i| (0..=i).map(move |j| (i, j))));
        let (mut row, mut entries, mut factors) = (vec![zero; order], Vec::new(), Vec::new());
        let (mut columns, mut products) =
            (vec![zero; order * BATCH.0], vec![zero; ELEMENTS * BATCH.0]);
        let mut result = vec![zero; ELEMENTS * per_row];
        for rows in rows.chunks(BATCH.0) {
            for at in 0..rows.len {
                self.columns.copy(rows.get(at), &mut entries, &mut row);
                row.iter().enumerate().for_each(|(j, &z)| columns[j * rows.len + at] = z);
            }
            factors.clear();
            factors.extend(self.coefficients(rows).iter().map(|&c| L::Real::round_from(c)));
            for (pairs, sums) in pairs.chunks(ELEMENTS).zip(sums.chunks_mut(ELEMENTS * per_row)) {
                let column = |j: usize| &columns[j * rows.len..][..rows.len];
                self.l.enable(
                    #[inline(always)]
                    || {
                        for (&(i, j), out) in pairs.iter().zip(products.chunks_mut(rows.len)) {
                            let terms = out.iter_mut().zip(column(i)).zip(column(j));
                            terms.for_each(|((out, &a), &b)| *out = a * b);
                        }
                    },
                );
                L::Real::multiply(
                    MatMut::from_row_major_slice_mut(
                        &mut result[..sums.len()],
                        pairs.len(),
                        per_row,
                    ),
                    Accum::Replace,
                    MatRef::from_row_major_slice(
                        &products[..pairs.len() * rows.len],
                        pairs.len(),
                        rows.len,
                    ),
                    MatRef::from_row_major_slice(&factors, rows.len, per_row),
                );
                sums.iter_mut().zip(&result).for_each(|(sum, &element)| *sum += element.into());
            }
        }
    }

    /// For sparse rows: entry by entry.
    #[inline(always)]
    fn scatter(&self, rows: Rows<'_>, sums: &mut [f64]) {
        let (per_row, mut entries) = (self.weighted.per_row, Vec::new());
        for (at, coefficients) in self.coefficients(rows).chunks(per_row).enumerate() {
            self.columns.table.prefetch_row(self.l, rows.slice(at, 1));
            self.columns.entries(rows.get(at), &mut entries);
            if per_row == 1 {
                add_outer_product(sums, &entries, coefficients[0]);
                continue;
            }
            for (at, &(i, a)) in entries.iter().enumerate() {
                for &(j, b) in &entries[..=at] {
                    add_scaled(&mut sums[(triangle(i) + j) * per_row..], a * b, coefficients);
                }
            }
        }
    }
}

/// sums += c z zᵀ, for the ascending entries of z. Two rows of the triangle at a time halve the
/// loads and the mispredicted ends of loops.
#[inline(always)]
fn add_outer_product(sums: &mut [f64], entries: &[(usize, f64)], c: f64) {
    let odd = entries.len() % 2;
    if let [(i, a)] = entries[..odd] {
        sums[triangle(i) + i] += c * a * a;
    }
    for at in (odd..entries.len()).step_by(2) {
        let ((i, a), (k, b)) = (entries[at], entries[at + 1]);
        let (before, lower) = sums.split_at_mut(triangle(k));
        let (upper, ca, cb) = (&mut before[triangle(i)..][..=i], c * a, c * b);
        lower[k] += cb * b;
        let lower = &mut lower[..=i];
        for &(j, z) in &entries[..=at] {
            upper[j] += ca * z;
            lower[j] += cb * z;
        }
    }
}
