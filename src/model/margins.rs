//! The measures of a model of two classes, from the margins of its rows. A search takes them for every fold
//! and every penalty, so they must cost little beside a fit.

use rayon::prelude::*;

use crate::Result;
use crate::core::group::Group;
use crate::core::lanes::{LANES, Lanes, Portable};
use crate::core::vector::add_scaled;

/// With so many buckets for each row, few of them have more than one.
const BUCKETS_PER_ROW: usize = 2;
/// A bucket of up to so many rows is scanned, and a longer one sorted.
const SCANNED: usize = 16;

/// The rows of each class.
#[derive(Default)]
pub(super) struct Margins([Class; 2]);

#[derive(Default)]
struct Class {
    /// Each margin with its weight.
    rows: Vec<(f64, f64)>,
    /// How many have been summed.
    summed: usize,
}

impl Margins {
    /// Each row is a margin, with a class and a weight.
    pub fn extend(&mut self, rows: impl ExactSizeIterator<Item = (f64, (usize, f32))>) {
        self.0.iter_mut().for_each(|class| class.rows.reserve(rows.len() / 2));
        rows.for_each(|(margin, (class, weight))| self.0[class].rows.push((margin, weight.into())));
    }

    /// For the rows since the last call: their weight, that of those which are right, and their log loss.
    pub fn sums_of_new(&mut self) -> [f64; 3] {
        let mut sums = [0.0; 3];
        for (index, Class { rows, summed }) in self.0.iter_mut().enumerate() {
            // Fixed parts, added in order, give the same sums on any number of threads.
            let parts = rows[std::mem::replace(summed, rows.len())..].par_chunks(1 << 16);
            for part in Vec::from_par_iter(parts.map(|rows| sums_of(rows, index == 1))) {
                add_scaled(&mut sums, 1.0, &part);
            }
        }
        sums
    }

    /// The rows of all processes.
    pub fn joined(mut self, group: &dyn Group) -> Result<Self> {
        for Class { rows, .. } in &mut self.0 {
            let all = group
                .concatenate(&Vec::from_iter(rows.iter().flat_map(|&row| <[f64; 2]>::from(row))))?;
            *rows = all.as_chunks::<2>().0.iter().map(|&row| row.into()).collect();
        }
        Ok(self)
    }

    /// The area under the ROC curve, unless a class has no weight. A tie counts half.
    pub fn auc(&self) -> Option<f64> {
        let [negatives, positives] = self.0.each_ref().map(|class| &class.rows);
        let ranks = Ranks::new(negatives);
        let add = |[pairs, total]: [f64; 2], &(margin, weight): &(f64, f64)| {
            [pairs + weight * ranks.below(margin), total + weight]
        };
        let [pairs, total] = positives.iter().fold([0.0; 2], add);
        Some(pairs / (total * ranks.before[negatives.len()])).filter(|auc| auc.is_finite())
    }
}

/// Rows in buckets of their margins. That takes a fraction of the time of a sort.
struct Ranks {
    /// A margin's bucket is its distance from the first of these, times the second.
    map: [f64; 2],
    starts: Vec<u32>,
    rows: Vec<(f64, f64)>,
    /// The weight of the rows before each, and before the end.
    before: Vec<f64>,
}

impl Ranks {
    fn new(given: &[(f64, f64)]) -> Self {
        // Rows beyond the range of a few go to the buckets at the ends.
        let some = || given.iter().step_by(given.len() / 256 + 1).map(|row| row.0);
        let (low, high, count) = (
            some().fold(f64::MAX, f64::min),
            some().fold(f64::MIN, f64::max),
            BUCKETS_PER_ROW * given.len() + 1,
        );
        let map = [low, (count as f64 / (high - low)).clamp(0.0, f64::MAX)];
        let mut this =
            Self { map, starts: vec![0; count + 1], rows: given.to_vec(), before: Vec::new() };
        let buckets = Vec::from_iter(given.iter().map(|row| this.bucket(row.0) as u32));
        buckets.iter().for_each(|&bucket| this.starts[bucket as usize] += 1);
        let mut end = 0;
        this.starts.iter_mut().for_each(|start| (end, *start) = (end + *start, end + *start));
        for (&bucket, &row) in buckets.iter().zip(given) {
            this.starts[bucket as usize] -= 1;
            this.rows[this.starts[bucket as usize] as usize] = row;
        }
        for ends in this.starts.windows(2).filter(|ends| (ends[1] - ends[0]) as usize > SCANNED) {
            this.rows[ends[0] as usize..ends[1] as usize]
                .par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        }
        let mut total = 0.0;
        this.before = (this.rows.iter().chain([&(0.0, 0.0)]))
            .map(|row| {
                let before = total;
                total += row.1;
                before
            })
            .collect();
        this
    }

    fn bucket(&self, margin: f64) -> usize {
        (((margin - self.map[0]) * self.map[1]) as u32 as usize).min(self.starts.len() - 2)
    }

    /// The weight of the rows below a margin, and half that of those at it.
    fn below(&self, margin: f64) -> f64 {
        let bucket = self.bucket(margin);
        let start = self.starts[bucket] as usize;
        let rows = &self.rows[start..self.starts[bucket + 1] as usize];
        if rows.len() > SCANNED {
            let ends = [
                rows.partition_point(|row| row.0 < margin),
                rows.partition_point(|row| row.0 <= margin),
            ];
            return f64::midpoint(self.before[start + ends[0]], self.before[start + ends[1]]);
        }
        let share =
            |other: f64| f64::from(u8::from(other < margin) + u8::from(other <= margin)) / 2.0;
        rows.iter().fold(self.before[start], |sum, &(other, weight)| sum + weight * share(other))
    }
}

/// See [`Margins::sums_of_new`].
fn sums_of(rows: &[(f64, f64)], is_positive: bool) -> [f64; 3] {
    #[inline(always)]
    fn on<L: Lanes<Real = f64>>(l: L, rows: &[(f64, f64)], is_positive: bool) -> [f64; 3] {
        let (zero, sign, (whole, rest)) = (
            l.splat(0.0),
            l.splat(if is_positive { -1.0 } else { 1.0 }),
            rows.as_chunks::<LANES>(),
        );
        let (mut sums, last) =
            ([zero; 3], std::array::from_fn(|at| rest.get(at).copied().unwrap_or_default()));
        for rows in whole.iter().chain([&last]) {
            let (mut margins, mut weights) = ([0.0; LANES], [0.0; LANES]);
            (0..LANES).for_each(|at| (margins[at], weights[at]) = rows[at]);
            let (margins, weights) = (l.load(&margins), l.load(&weights));
            let loss = l.add(l.max(l.mul(sign, margins), zero), l.ln_1p(l.decay(margins)));
            // A margin of zero stands for the first class.
            let of_second = l.if_negative(l.sub(zero, margins), weights, zero);
            let right = if is_positive { of_second } else { l.sub(weights, of_second) };
            sums =
                [l.add(sums[0], weights), l.add(sums[1], right), l.mul_add(weights, loss, sums[2])];
        }
        [l.store(sums[0]), l.store(sums[1]), l.store(sums[2])].map(|lanes| lanes.iter().sum())
    }
    #[cfg(target_arch = "x86_64")]
    if let Some(l) = crate::core::lanes::Avx2::try_new().map(crate::core::lanes::Double) {
        return l.enable(
            #[inline(always)]
            || on(l, rows, is_positive),
        );
    }
    on(Portable::<f64>::new(), rows, is_positive)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_measures_are_those_of_their_definitions_with_ties_weights_and_outliers() {
        let spreads: [fn(f64) -> f64; 4] =
            [|t| t, |t| t.round(), |t| if t > 4.9 { 1e300 } else { t }, |_| -0.0];
        for (spread, count) in spreads.into_iter().zip([601, 200, 1500, 50]) {
            let margin = |at: i32| spread(5.0 * f64::from(at % 400).sin());
            let rows = Vec::from_iter(
                (0..count)
                    .map(|at| (margin(at), (usize::from(at % 3 == 0), 0.25 * (at % 4) as f32))),
            );
            let (mut margins, mut found, mut expected) = (Margins::default(), [0.0; 3], [0.0; 3]);
            for batch in rows.chunks(77) {
                margins.extend(batch.iter().copied());
                add_scaled(&mut found, 1.0, &margins.sums_of_new());
            }
            for &(margin, (class, weight)) in &rows {
                let error = if class == 1 { -margin } else { margin };
                let terms = [
                    1.0,
                    f64::from(usize::from(margin > 0.0) == class),
                    error.max(0.0) + (-error.abs()).exp().ln_1p(),
                ];
                add_scaled(&mut expected, weight.into(), &terms);
            }
            assert!(
                found[..2] == expected[..2] && (found[2] / expected[2] - 1.0).abs() < 1e-13,
                "{found:?} {expected:?}"
            );
            let mut sums = [0.0; 2];
            for (low, high) in rows
                .iter()
                .flat_map(|a| rows.iter().map(move |b| (a, b)))
                .filter(|(a, b)| a.1.0 < b.1.0)
            {
                let (weight, order) = (
                    f64::from(low.1.1 * high.1.1),
                    f64::from(low.0 < high.0) + f64::from(low.0 == high.0) / 2.0,
                );
                sums = [sums[0] + weight * order, sums[1] + weight];
            }
            assert_eq!(margins.auc(), Some(sums[0] / sums[1]));
        }
        assert_eq!(Margins::default().auc(), None);
    }
}
