//! The optimum by Newton's method in f64, written here and sharing no code with the crate.

use astr::Problem;
use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};

use super::case::Case;
use crate::support::huber;

/// The problem in plain matrices: a row of `z` for each example, ending in the intercept's input.
/// A point has a column for each score.
struct Plain<'a> {
    case: &'a Case,
    z: Mat<f64>,
    /// What the scores are at zero, besides any offsets.
    base: Option<Mat<f64>>,
}

/// F, and the rows' derivatives with respect to their scores, times their shares of the weight.
struct Found {
    value: f64,
    slopes: Mat<f64>,
    /// With a column for each pair of scores.
    bends: Mat<f64>,
}

impl Case {
    /// The loss of a row with one score, and its two derivatives.
    fn scalar(&self, row: usize, score: f64) -> [f64; 3] {
        let (y, sign) = (
            self.targets.get(row).copied().unwrap_or(0.0),
            2.0 * f64::from(self.rows.0[row].1) - 1.0,
        );
        // c (eᵗ − 1 − t) for t = rate · log(μ/y), and its limit as y goes to 0.
        let term = |c: f64, rate: f64| match y {
            0.0 if rate > 0.0 => {
                [1.0, rate, rate * rate].map(|factor| factor * (rate * score).exp() / rate)
            }
            0.0 => [0.0; 3],
            _ => {
                let t = rate * (score - y.ln());
                [t.exp_m1() - t, rate * t.exp_m1(), rate * rate * t.exp()].map(|one| c * one)
            }
        };
        match self.problem {
            Problem::SquaredHinge => {
                let short = (1.0 - sign * score).max(0.0);
                [short * short, -2.0 * sign * short, 2.0 * f64::from(short > 0.0)]
            }
            Problem::Linear => [(score - y).powi(2) / 2.0, score - y, 1.0],
            Problem::Poisson => term(y, 1.0),
            Problem::Gamma => term(1.0, -1.0),
            Problem::Tweedie => {
                let (a, b) = (2.0 - self.parameter, self.parameter - 1.0);
                let (rising, falling) = (term(y.powf(a) / a, a), term(y.powf(a) / b, -b));
                [0, 1, 2].map(|order| rising[order] + falling[order])
            }
            _ => huber(score, y, self.parameter),
        }
    }

    /// The cross-entropy of a row, its slopes, and its second derivatives.
    fn softmax(&self, row: usize, scores: &[f64]) -> (f64, Vec<f64>, Vec<f64>) {
        // Of two classes, the first has a score of zero.
        let (skipped, label) = (self.classes - scores.len(), self.rows.0[row].1 as usize);
        let all = [&vec![0.0; skipped], scores].concat();
        let top = (0..all.len()).max_by(|&a, &b| all[a].total_cmp(&all[b])).unwrap();
        let share = |k: usize| (all[k] - all[top]).exp();
        // Adding up the other classes keeps a small 1 − p from being lost.
        let rest = |k: usize| (0..all.len()).filter(|&other| other != k).map(share).sum::<f64>();
        let (total, shown) = (1.0 + rest(top), skipped..all.len());
        let slope = |k: usize| if k == label { -rest(k) } else { share(k) } / total;
        let bend = |k: usize, l: usize| {
            share(k) * if k == l { rest(k) } else { -share(l) } / (total * total)
        };
        let bends = shown.clone().flat_map(|k| shown.clone().map(move |l| bend(k, l))).collect();
        (all[top] - all[label] + rest(top).ln_1p(), shown.map(slope).collect(), bends)
    }
}

impl Plain<'_> {
    /// λ and λ₁ for a row of a point.
    fn strengths(&self, j: usize) -> [f64; 2] {
        let is_free = j + 1 == self.z.ncols() || self.case.exempt.contains(&j);
        if is_free { [0.0; 2] } else { [self.case.lambda, self.case.l1] }
    }

    fn evaluate(&self, x: &Mat<f64>) -> Found {
        let (case, scores, units) = (self.case, &self.z * x, x.ncols());
        let scores = self.base.iter().fold(scores, |scores, base| scores + base);
        let total = case.weights.iter().map(|&w| f64::from(w)).sum::<f64>();
        let penalty = |j: usize| {
            let [lambda, l1] = self.strengths(j);
            x.row(j).iter().map(|x| lambda * x * x + l1 * x.abs()).sum::<f64>()
        };
        let (slopes, bends) = (scores.clone(), Mat::zeros(scores.nrows(), units * units));
        let mut found = Found { value: (0..x.nrows()).map(penalty).sum(), slopes, bends };
        for (i, &weight) in case.weights.iter().enumerate() {
            let (offset, share) =
                (case.offsets.as_ref().map_or(0.0, |all| all[i]), f64::from(weight) / total);
            let scores = Vec::from_iter(scores.row(i).iter().map(|score| score + offset));
            let (loss, slopes, bends) = match case.problem {
                Problem::Softmax => case.softmax(i, &scores),
                _ => {
                    let [loss, slope, bend] = case.scalar(i, scores[0]);
                    (loss, vec![slope], vec![bend])
                }
            };
            found.value += share * loss;
            slopes.iter().enumerate().for_each(|(k, slope)| found.slopes[(i, k)] = share * slope);
            bends.iter().enumerate().for_each(|(k, bend)| found.bends[(i, k)] = share * bend);
        }
        found
    }

    /// The lowest F that Newton's method finds from `x`. Under L1, each step keeps to one orthant.
    fn minimum(&self, mut x: Mat<f64>) -> f64 {
        let (stride, units) = (x.nrows(), x.ncols());
        for _ in 0..100 {
            let Found { value, slopes, bends } = self.evaluate(&x);
            let pull = self.z.transpose() * slopes;
            let gradient = Col::from_fn(stride * units, |at| {
                let (place, [lambda, l1]) =
                    ((at % stride, at / stride), self.strengths(at % stride));
                let smooth = pull[place] + 2.0 * lambda * x[place];
                smooth
                    + if x[place] == 0.0 { -smooth.clamp(-l1, l1) } else { l1.copysign(x[place]) }
            });
            let is_held = |at: usize| gradient[at] == 0.0 && x[(at % stride, at / stride)] == 0.0;
            let free = Vec::from_iter((0..stride * units).filter(|&at| !is_held(at)));
            let mut hessian = Mat::zeros(stride * units, stride * units);
            for (k, l) in (0..units).flat_map(|k| (0..=k).map(move |l| (k, l))) {
                let bent = bends.col(k * units + l).as_diagonal() * &self.z;
                hessian
                    .submatrix_mut(k * stride, l * stride, stride, stride)
                    .copy_from(self.z.transpose() * bent);
            }
            let better = [1e-14, 1e-11, 1e-8, 1e-4, 1.0, 1e3].into_iter().find_map(|damping| {
                let damped = Mat::from_fn(free.len(), free.len(), |a, b| {
                    let element = hessian[(free[a], free[b])];
                    let more =
                        damping * element + 2.0 * self.strengths(free[a] % stride)[0] + 1e-30;
                    if a == b { element + more } else { element }
                });
                let step = damped
                    .llt(Side::Lower)
                    .ok()?
                    .solve(Col::from_fn(free.len(), |a| gradient[free[a]]));
                // Where next to nothing is left to gain, a search would only try every length in vain.
                let promise: f64 =
                    free.iter().zip(step.iter()).map(|(&at, step)| gradient[at] * step).sum();
                (promise > 1e-13 * value).then_some(())?;
                let moved = |halvings: i32| {
                    let mut moved = x.clone();
                    for (&at, step) in free.iter().zip(step.iter()) {
                        let own = &mut moved[(at % stride, at / stride)];
                        let side = if *own == 0.0 { -gradient[at] } else { *own };
                        *own -= step / 2f64.powi(halvings);
                        *own *=
                            f64::from(side * *own > 0.0 || self.strengths(at % stride)[1] == 0.0);
                    }
                    moved
                };
                (0..16)
                    .map(|at| moved(at * (1 + at / 8)))
                    .find(|x| self.evaluate(x).value < value * (1.0 - 1e-14))
            });
            let Some(better) = better else { break };
            x = better;
        }
        self.evaluate(&x).value
    }
}

/// The true relative gap of a model's parameters.
pub fn true_gap(case: &Case, layer: &astr::Layer, on_gpu: bool) -> f64 {
    let (count, features, units) = (case.rows.0.len(), layer.weights[0].len(), layer.weights.len());
    let with_ones = |z: &Mat<f64>| {
        Mat::from_fn(count, z.ncols() + 1, |i, j| {
            if j < z.ncols() { z[(i, j)] } else { case.intercept.into() }
        })
    };
    let with_biases =
        |w: &Mat<f64>| {
            Mat::from_fn(w.nrows() + 1, units, |j, k| {
                if j < w.nrows() { w[(j, k)] } else { layer.biases[k] }
            })
        };
    let mut z = Mat::from_fn(count, features, |i, j| f64::from(case.rows.0[i].0[j]));
    let mut weights = Mat::from_fn(features, units, |j, k| layer.weights[k][j]);
    let value = Plain { case, z: with_ones(&z), base: None }.evaluate(&with_biases(&weights)).value;
    if count < features && case.l1 == 0.0 && case.exempt.is_empty() {
        // The optimum lies in the span of the rows.
        let basis = z.transpose().qr().compute_thin_Q();
        (z, weights) = (&z * &basis, basis.transpose() * &weights);
    }
    let plain = Plain { case, z: with_ones(&z), base: None };
    let best = if case.lambda + case.l1 > 0.0 {
        plain.minimum(with_biases(&weights))
    } else {
        // Columns that are dependent but for their rounding to f32 count as dependent. The others span these.
        let lengths = Col::from_fn(plain.z.ncols(), |j| 1.0 / plain.z.col(j).norm_l2().max(1e-300));
        let svd = (&plain.z * lengths.as_diagonal()).thin_svd().unwrap();
        let rank = svd.S().column_vector().iter().filter(|&&size| size > 2e-7).count();
        let (z, base) =
            (svd.U().subcols(0, rank).to_owned(), Some(&plain.z * with_biases(&weights)));
        Plain { case, z, base }.minimum(Mat::zeros(rank, units))
    };
    // A regression without a penalty may fit exactly, and its gap is then relative to a floor.
    let share = if on_gpu { 1e-6 } else { 1e-12 } * f64::from(case.lambda + case.l1 == 0.0);
    let floor = share * plain.evaluate(&Mat::zeros(z.ncols() + 1, units)).value;
    (value - best) / best.max(floor)
}
