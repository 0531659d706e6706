//! A convex problem in plain numbers, and the two sums that bracket its minimum.

use super::double::{Double, rounded};
use super::loss::Loss;
use super::penalty::Penalty;

/// F(x) = Σᵢ shareᵢ lossᵢ(x zᵢ + offsetᵢ) + Σⱼ penaltyⱼ(xⱼ).
///
/// A point holds the `units` parameters of the first column, then those of the second, and so on.
/// Scores, offsets and slopes are likewise laid out row by row.
#[derive(Clone)]
pub struct Objective {
    /// An intercept is a column of ones.
    pub rows: Vec<Vec<f64>>,
    pub units: usize,
    pub losses: Vec<Loss>,
    pub shares: Vec<f64>,
    pub offsets: Vec<Double>,
    /// One for each column.
    pub penalties: Vec<Penalty>,
}

/// The mean loss at some scores, and what [`Loss::at`] writes for each row.
pub struct Losses {
    pub mean: f64,
    pub slopes: Vec<Double>,
    pub roots: Vec<f64>,
}

impl Objective {
    pub fn dimension(&self) -> usize {
        self.penalties.len() * self.units
    }

    pub fn penalty(&self, parameter: usize) -> Penalty {
        self.penalties[parameter / self.units]
    }

    pub fn free_columns(&self) -> Vec<usize> {
        (0..self.penalties.len()).filter(|&j| self.penalties[j] == Penalty::NONE).collect()
    }

    /// Visits each entry that is not zero, once for each unit, with its score and its parameter.
    fn each_entry(&self, mut visit: impl FnMut(f64, usize, usize)) {
        for (i, row) in self.rows.iter().enumerate() {
            for (j, &z) in row.iter().enumerate().filter(|(_, z)| **z != 0.0) {
                (0..self.units).for_each(|k| visit(z, i * self.units + k, j * self.units + k));
            }
        }
    }

    /// x zᵢ for each row. A softmax ignores what its scores share, which could swamp their differences
    /// once they are rounded, so there the first is taken off them all.
    pub fn products(&self, x: &[Double]) -> Vec<Double> {
        let mut products = vec![Double::default(); self.offsets.len()];
        self.each_entry(|z, score, parameter| products[score] += x[parameter] * z);
        for row in products.chunks_mut(self.units).filter(|row| row.len() > 1) {
            let first = row[0];
            row.iter_mut().for_each(|product| *product += -first);
        }
        products
    }

    pub fn with_offsets(&self, products: &[Double]) -> Vec<Double> {
        products.iter().zip(&self.offsets).map(|(&product, &offset)| product + offset).collect()
    }

    pub fn scores(&self, x: &[Double]) -> Vec<Double> {
        self.with_offsets(&self.products(x))
    }

    /// Σᵢ shareᵢ slopeᵢ zᵢ
    pub fn pull(&self, slopes: &[Double]) -> Vec<Double> {
        let shared = Vec::from_iter(self.shared(slopes));
        let mut sums = vec![Double::default(); self.dimension()];
        self.each_entry(|z, score, parameter| sums[parameter] += shared[score] * z);
        sums
    }

    /// Each slope times the share of its row.
    pub fn shared(&self, slopes: &[Double]) -> impl Iterator<Item = Double> {
        slopes.iter().enumerate().map(|(at, &slope)| slope * self.shares[at / self.units])
    }

    /// Rows that add a `negligible` amount to F are treated as [`Loss::at`] says.
    pub fn losses(&self, scores: &[f64], negligible: f64) -> Losses {
        let (units, mut mean) = (self.units, Double::default());
        let mut slopes = vec![Double::default(); scores.len()];
        let mut roots = vec![0.0; scores.len() * units];
        let outputs = slopes.chunks_mut(units).zip(roots.chunks_mut(units * units));
        for (i, (t, (slopes, root))) in scores.chunks(units).zip(outputs).enumerate() {
            mean +=
                self.shares[i] * self.losses[i].at(t, negligible / self.shares[i], slopes, root);
        }
        Losses { mean: mean.rounded(), slopes, roots }
    }

    /// F, for a point whose scores are given.
    pub fn value_with(&self, x: &[Double], scores: &[Double]) -> f64 {
        let penalties = x.iter().enumerate().map(|(at, x)| self.penalty(at).value(x.rounded()));
        self.losses(&rounded(scores), 0.0).mean + penalties.sum::<f64>()
    }

    /// F(x), which is an upper bound on F\*.
    pub fn value(&self, x: &[Double]) -> f64 {
        self.value_with(x, &self.scores(x))
    }

    /// Fenchel's dual function, which is a lower bound on F\* for any slopes α whatever:
    ///
    /// ```text
    /// Σᵢ shareᵢ (αᵢ · offsetᵢ − lossᵢ*(αᵢ))  −  Σⱼ penaltyⱼ*(−Σᵢ shareᵢ αᵢ zᵢⱼ).
    /// ```
    ///
    /// The last sum must vanish for a parameter without a penalty. It counts as zero only at the
    /// rounding error of extended precision. Where the slopes give no bound, the result is 0, since
    /// no loss is negative.
    pub fn dual_value(&self, slopes: &[Double]) -> f64 {
        /// The rounding error of a long sum in extended precision, relative to its terms.
        const ROUNDING: f64 = 1e-27;
        let (mut total, mut slope_square) = (Double::default(), 0.0);
        for (slope, &offset) in self.shared(slopes).zip(&self.offsets) {
            let remainder = (offset + -offset.rounded()).rounded();
            total += slope * offset.rounded() + slope * remainder;
        }
        for ((loss, share), slopes) in
            self.losses.iter().zip(&self.shares).zip(slopes.chunks(self.units))
        {
            total += -share * loss.conjugate(slopes);
            slope_square += share * slopes.iter().map(|slope| slope.rounded().powi(2)).sum::<f64>();
        }
        let mut squares = vec![0.0; self.dimension()];
        self.each_entry(|z, score, at| squares[at] += self.shares[score / self.units] * z * z);
        for (at, pull) in self.pull(slopes).into_iter().enumerate() {
            let rounding = ROUNDING * (squares[at] * slope_square).sqrt();
            total += -self.penalty(at).conjugate(-pull.rounded(), rounding);
        }
        if total.rounded().is_finite() { total.rounded().max(0.0) } else { 0.0 }
    }

    /// The problem that is left when some unpenalised columns are `held` at their values in x, and
    /// what is left of x.
    pub fn holding(&self, held: &[usize], x: &[Double]) -> (Self, Vec<Double>) {
        let kept = Vec::from_iter((0..self.penalties.len()).filter(|j| !held.contains(j)));
        let own = |j: usize| j * self.units..(j + 1) * self.units;
        let mut fixed = x.to_vec();
        kept.iter().for_each(|&j| fixed[own(j)].fill(Double::default()));
        let rest = Self {
            rows: self.rows.iter().map(|row| kept.iter().map(|&j| row[j]).collect()).collect(),
            penalties: kept.iter().map(|&j| self.penalties[j]).collect(),
            offsets: self.scores(&fixed),
            ..self.clone()
        };
        (rest, kept.iter().flat_map(|&j| &x[own(j)]).copied().collect())
    }
}
