//! Weighted sums of the outer products z zᵀ of rows, from which explicit Hessians are made.

use faer::{MatMut, MatRef};

use super::CpuStore;
use super::lanes::{LANES, Lanes};
use super::real::Real;
use super::table::{Element, Sparse, Table, by_layout};
use super::vector_products::BLOCK;
use super::workers::{Rows, Workers, clear, reuse};
use crate::Sample;
use crate::backend::Budget;
use crate::core::scramble;
use crate::core::vector::add_scaled;

/// Rows multiplied at a time. Their sums are short enough for single precision.
const BATCH: usize = 256;
/// Rows from which the rate of thinning is estimated.
const PILOT: usize = 1024;

/// Writes the coefficients of a block of rows, row by row, with `S` as its own memory.
type Fill<'a, T, S> = &'a (dyn Fn(Rows<'_>, &mut S, &mut [T]) + Sync);

/// What to weight the rows by. Each of a row's coefficients goes to a sum of its own.
pub(super) struct Coefficients<'a, T, S> {
    pub per_row: usize,
    pub fill: Fill<'a, T, S>,
}

/// Where row `i` of a lower triangle starts, when it is held row by row.
#[inline(always)]
pub(super) fn row_start(i: usize) -> usize {
    i * (i + 1) / 2
}

pub(super) struct Scratch<T>(Vec<Part<T>>);

impl<T> Default for Scratch<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

#[repr(align(128))]
struct Part<T> {
    /// For each element of the lower triangle, a sum for each coefficient.
    sums: Vec<f64>,
    /// The rows that wait to be added, and their coefficients.
    waiting: Vec<u32>,
    coefficients: Vec<T>,
    buffers: [Vec<T>; 4],
}

impl<T> Default for Part<T> {
    fn default() -> Self {
        Self { sums: vec![], waiting: vec![], coefficients: vec![], buffers: Default::default() }
    }
}

/// The mean of c z zᵀ over the sample, where z ends with a 1, laid out as [`Part::sums`].
///
/// If `budget` is below the sample's size, each row is kept with a probability proportional to its
/// coefficients times its length in standardised columns. That approximates its leverage, so rows
/// that are hard to classify, or have a rare feature, are all kept.
pub(super) fn accumulate<'s, L: Lanes, S: Default>(
    l: L,
    store: &CpuStore<'_>,
    sample: &Sample,
    budget: Budget,
    coefficients: &Coefficients<'_, L::Real, S>,
    scratch: &'s mut Scratch<L::Real>,
) -> &'s [f64] {
    let (order, per_row) = (store.data.features().columns() + 1, coefficients.per_row);
    let thinning =
        (budget.rows < sample.len()).then(|| Thinning::new(l, store, sample, budget, coefficients));
    let (_, square) = store.squares().row_length();
    // One scattered update costs as much as this many in a matrix product.
    let scatter = store.data.features().is_sparse()
        && square * 20.0 < (order * order) as f64 * (per_row as f64).min(4.0);
    let outer_work = if scatter { 2 * square as usize } else { order * order / 12 } * per_row;
    let row_work = store.row_work + outer_work * budget.rows.min(sample.len()) / sample.len();
    let part_len = Workers::part_len(sample.len(), row_work, 4 * row_start(order) * per_row);
    let ranges = Rows::of(sample).chunks(part_len);
    let parts = reuse(&mut scratch.0, ranges.len());

    store.workers.for_each(ranges.zip(parts.iter_mut()), |(rows, part)| {
        clear(&mut part.sums, row_start(order) * per_row);
        let mut own = S::default();
        for block in rows.chunks(store.table.block_len()) {
            let [found, ..] = &mut part.buffers;
            found.resize(block.len * per_row, L::Real::ZERO);
            (coefficients.fill)(block, &mut own, found);
            if let Some(thinning) = &thinning {
                thinning.keep(l, &store.table, block, found, &mut part.waiting, &mut part.coefficients);
            } else {
                part.waiting.extend((0..block.len).map(|at| block.get(at) as u32));
                part.coefficients.extend_from_slice(found);
            }
            if part.waiting.len() >= BATCH || block.start + block.len == rows.start + rows.len {
                l.enable(
                    #[inline(always)]
                    || match scatter {
                        true => by_layout!(&store.table, _dense => (), sparse => part.scatter(sparse, per_row)),
                        false => part.multiply(&store.table, order, per_row),
                    },
                );
                part.waiting.clear();
                part.coefficients.clear();
            }
        }
    });
    let (first, others) = parts.split_at_mut(1);
    let total = &mut first[0].sums;
    others.iter().for_each(|part| add_scaled(total, 1.0, &part.sums));
    total.iter_mut().for_each(|sum| *sum *= 1.0 / sample.len() as f64);
    total
}

impl<T: Real> Part<T> {
    /// Adds the waiting rows by a matrix product for each coefficient.
    #[inline(always)]
    fn multiply(&mut self, table: &Table<'_>, order: usize, per_row: usize) {
        let [.., rows, scaled, product] = &mut self.buffers;
        let (count, stride) = (self.waiting.len(), order.next_multiple_of(LANES));
        rows.resize(count * stride, T::ZERO);
        scaled.resize(count * stride, T::ZERO);
        product.resize(order * stride, T::ZERO);
        for (out, &row) in rows.chunks_exact_mut(stride).zip(&self.waiting) {
            table.copy_row(row as usize, &mut out[..order - 1]);
            out[order - 1] = T::ONE;
        }
        for which in 0..if count > 0 { per_row } else { 0 } {
            let factors = self.coefficients[which..].iter().step_by(per_row);
            for ((out, row), &factor) in
                scaled.chunks_exact_mut(stride).zip(rows.chunks_exact(stride)).zip(factors)
            {
                out.iter_mut().zip(row).for_each(|(out, &z)| *out = factor * z);
            }
            let [a, b] = [&*scaled, &*rows]
                .map(|m| MatRef::from_row_major_slice(m, count, stride).subcols(0, order));
            let out =
                MatMut::from_row_major_slice_mut(product, order, stride).subcols_mut(0, order);
            T::multiply_lower(out, a.transpose(), b);
            for (i, row) in product.chunks_exact(stride).enumerate() {
                let sums = &mut self.sums[row_start(i) * per_row..][..(i + 1) * per_row];
                if per_row == 1 {
                    sums.iter_mut().zip(row).for_each(|(sum, &element)| *sum += element.into());
                } else {
                    let sums = sums[which..].iter_mut().step_by(per_row);
                    sums.zip(row).for_each(|(sum, &element)| *sum += element.into());
                }
            }
        }
    }

    /// Adds the waiting rows entry by entry.
    #[inline(always)]
    fn scatter<E: Element>(&mut self, table: &Sparse<'_, E>, per_row: usize) {
        let (mut entries, mut wide) = (Vec::new(), vec![0.0; per_row]);
        for (&row, coefficients) in self.waiting.iter().zip(self.coefficients.chunks_exact(per_row))
        {
            let (indices, values) = table.row(row as usize);
            entries.clear();
            entries.extend(
                indices.iter().zip(values).map(|(&j, z)| (j as usize, f64::from(z.widen()))),
            );
            entries.push((table.columns, 1.0));
            if per_row == 1 {
                add_outer_product(&mut self.sums, &entries, coefficients[0].into());
                continue;
            }
            wide.iter_mut().zip(coefficients).for_each(|(wide, &c)| *wide = c.into());
            for (at, &(i, a)) in entries.iter().enumerate() {
                for &(j, b) in &entries[..=at] {
                    let sums = &mut self.sums[(row_start(i) + j) * per_row..];
                    sums.iter_mut().zip(&wide).for_each(|(sum, c)| *sum += a * b * c);
                }
            }
        }
    }
}

/// triangle += c z zᵀ, for the ascending entries of z. Two rows of the triangle at a time halve the
/// loads and the mispredicted ends of loops.
#[inline(always)]
fn add_outer_product(triangle: &mut [f64], entries: &[(usize, f64)], c: f64) {
    let odd = entries.len() % 2;
    if let [(i, a)] = entries[..odd] {
        triangle[row_start(i) + i] += c * a * a;
    }
    for at in (odd..entries.len()).step_by(2) {
        let ((i, a), (k, b)) = (entries[at], entries[at + 1]);
        let (before, lower) = triangle.split_at_mut(row_start(k));
        let (upper, ca, cb) = (&mut before[row_start(i)..][..=i], c * a, c * b);
        lower[k] += cb * b;
        let lower = &mut lower[..=i];
        for &(j, z) in &entries[..=at] {
            upper[j] += ca * z;
            lower[j] += cb * z;
        }
    }
}

/// Importance sampling of rows.
struct Thinning<T> {
    /// The inverse mean square of each column, padded to whole lanes.
    scales: Vec<T>,
    /// Probability per unit of importance.
    rate: f64,
    unbiased: bool,
    seed: u64,
}

impl<T: Real> Thinning<T> {
    fn new<L: Lanes<Real = T>, S: Default>(
        l: L,
        store: &CpuStore<'_>,
        sample: &Sample,
        budget: Budget,
        coefficients: &Coefficients<'_, T, S>,
    ) -> Self {
        let scale = |(column, &magnitude): (usize, &f32)| {
            let unseen = f64::from(magnitude).powi(2) / 4096.0;
            let square = Some(store.squares().mean_square(column)).filter(|&square| square > 0.0);
            T::round_from(1.0 / square.unwrap_or(unseen).max(1e-6 * unseen).max(1e-30))
        };
        let mut scales: Vec<T> = store
            .conditioning
            .magnitudes(store.data.features().ranges())
            .iter()
            .enumerate()
            .map(scale)
            .collect();
        scales.resize(scales.len().next_multiple_of(LANES), T::ZERO);
        let mut thinning = Self { scales, rate: 0.0, unbiased: budget.unbiased, seed: 0 };

        let (all, count) = (Rows::of(sample), PILOT.min(sample.len()));
        let pilot: Vec<u32> = (0..count).map(|at| all.get(at * all.len / count) as u32).collect();
        let (mut importances, mut own, mut found) = (Vec::new(), S::default(), Vec::new());
        for block in Rows::listed(&pilot).chunks(store.table.block_len()) {
            found.resize(block.len * coefficients.per_row, T::ZERO);
            (coefficients.fill)(block, &mut own, &mut found);
            importances.extend_from_slice(
                &thinning.importances(l, &store.table, block, &found)[..block.len],
            );
        }
        // Probabilities stop at 1, so the rate that spends the budget is found by iteration.
        let total: f64 = importances.iter().sum();
        let wanted = (count * budget.rows) as f64 / sample.len() as f64;
        thinning.rate = (wanted / total).min(1e200);
        for _ in 0..6 {
            let kept: f64 = importances.iter().map(|i| (thinning.rate * i).min(1.0)).sum();
            thinning.rate *= (wanted / kept).min(2.0);
        }
        // The importances differ from point to point, which makes them a seed.
        Self { seed: total.to_bits(), ..thinning }
    }

    fn importances<L: Lanes<Real = T>>(
        &self,
        l: L,
        table: &Table<'_>,
        rows: Rows<'_>,
        found: &[T],
    ) -> [f64; BLOCK] {
        let (mut lengths, mut importances) = ([T::ZERO; BLOCK], [0.0; BLOCK]);
        table.times::<L, true>(l, rows, &self.scales, &mut lengths);
        for ((out, found), length) in
            importances.iter_mut().zip(found.chunks_exact(found.len() / rows.len)).zip(lengths)
        {
            *out = (1.0 + length.into()) * found.iter().map(|&c| c.into().abs()).sum::<f64>();
        }
        importances
    }

    /// Appends the rows that are kept, with their coefficients.
    fn keep<L: Lanes<Real = T>>(
        &self,
        l: L,
        table: &Table<'_>,
        rows: Rows<'_>,
        found: &[T],
        kept: &mut Vec<u32>,
        coefficients: &mut Vec<T>,
    ) {
        let importances = self.importances(l, table, rows, found);
        // Systematic sampling: one random offset, and a row wherever the running sum passes 1.
        let mut sum = (scramble(self.seed, rows.start as u64) >> 11) as f64 / (1u64 << 53) as f64;
        for (at, found) in found.chunks_exact(found.len() / rows.len).enumerate() {
            let probability = (self.rate * importances[at]).min(1.0);
            sum += probability;
            if sum >= 1.0 {
                sum -= 1.0;
                kept.push(rows.get(at) as u32);
                let share = if self.unbiased { probability } else { 1.0 };
                coefficients.extend(found.iter().map(|&c| T::round_from(c.into() / share)));
            }
        }
    }
}
