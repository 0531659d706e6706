//! The reported gap is never below the true one, on seeded problems that are built to be hard.
//!
//! The optimum comes from Newton's method in f64, written here and sharing no code with the crate.
//! `CERTIFICATE_CASES` sets the number of problems.

use astr::{Dataset, Device, Labels, Matrix, Status};
use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::{Rows, options};

struct Case {
    rows: Rows,
    classes: usize,
    weights: Vec<f32>,
    lambda: f64,
    intercept: bool,
}

impl Case {
    fn new(seed: u64) -> Self {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let classes = [2, 2, 3, 5][random.random_range(0..4)];
        // Between them, these shapes lead to every model of the curvature: in turn the n × n form,
        // heavy columns, heavy rows and dual sweeps, and the whole Hessian with and without samples.
        let (count, features) = match seed % 16 {
            0 => (random.random_range(10..60), random.random_range(1200..3000)),
            1 => (random.random_range(200..600), random.random_range(300..500) / (classes - 1)),
            4 | 5 => (random.random_range(300..500) / classes, random.random_range(700..2600)),
            2 | 3 => (random.random_range(3000..20_000), random.random_range(1..12)),
            _ => (random.random_range(8..400), random.random_range(1..25)),
        };
        let density = if seed % 16 != 5 && random.random_bool(0.5) {
            1.0
        } else {
            (8.0 / features as f64).min(0.5)
        };
        let mut draw =
            |len: usize, density: f64| {
                Vec::from_iter((0..len).map(|_| {
                    random.random_range(-1f32..1.0) * f32::from(random.random_bool(density))
                }))
            };
        // The more weight the features have beside the noise, the nearer the classes are to separable.
        let (truth, signal) = (draw(classes * features, 1.0), 100f32.powf(draw(1, 1.0)[0]) * 5.0);
        let row = |_| {
            let (row, noise) = (draw(features, density), draw(classes, 1.0));
            let score = |k: usize| {
                noise[k]
                    + signal
                        * row.iter().zip(&truth[k * features..]).map(|(z, w)| z * w).sum::<f32>()
            };
            let label = (0..classes).max_by(|&a, &b| score(a).total_cmp(&score(b))).unwrap();
            (row, label as u32)
        };
        let mut rows = Rows((0..count).map(row).collect());
        for _ in 0..random.random_range(0..5) {
            let [j, k] = [(); 2].map(|()| random.random_range(0..features));
            let (fault, size) =
                (random.random_range(0..8), 10f32.powf(random.random_range(-3.0..4.0)));
            rows = rows.map(|at, row, label| match fault {
                0 => row[j] *= size,
                1 => row[j] += size,
                2 => row[j] = size,
                3 => row[j] = row[k],
                4 => row[j] = row[k] + row[j] * size.min(1.0),
                5 if at == 3 => row[j] = 100.0 * size,
                6 if *label == 1 => *label = u32::from(at % 40 == 0),
                7 => row[j] *= f32::from(at % 50 == 0),
                _ => {}
            });
        }
        // Every class has a row.
        rows = rows.map(|at, _, label| *label = if at < classes { at as u32 } else { *label });
        if random.random_bool(0.2) {
            rows.0.sort_by_key(|(_, label)| *label);
        }
        let spread = if random.random_bool(0.3) { 30f32 } else { 1.0 };
        let weights = (0..count).map(|_| spread.powf(random.random_range(-1.0..1.0))).collect();
        let lambda =
            10f64.powf(random.random_range(if seed % 16 == 5 { -5.0 } else { -10.0 }..0.0));
        Self { rows, classes, weights, lambda, intercept: random.random_bool(0.6) }
    }

    fn data(&self, sparse: bool) -> Dataset<'static> {
        let plain = if sparse { self.rows.sparse() } else { self.rows.dense() };
        let (features, labels): (Matrix<'_>, Labels) =
            (plain.features().clone(), plain.labels().clone());
        Dataset::new(features, labels).unwrap().with_weights(self.weights.clone()).unwrap()
    }
}

/// The problem in plain matrices: a row of `z` for each example, ending in the intercept's input.
/// A point has a column for each score.
struct Plain<'a> {
    case: &'a Case,
    z: Mat<f64>,
}

impl Plain<'_> {
    /// F, and for each row its share of the slopes and its probabilities.
    fn evaluate(&self, x: &Mat<f64>) -> (f64, Mat<f64>, Mat<f64>) {
        let (scores, total) =
            (&self.z * x, self.case.weights.iter().map(|&w| f64::from(w)).sum::<f64>());
        let (mut slopes, mut probabilities) =
            (scores.clone(), Mat::zeros(scores.nrows(), self.case.classes));
        let mut value = self.case.lambda * x.subrows(0, x.nrows() - 1).squared_norm_l2();
        for (i, ((_, label), &weight)) in
            self.case.rows.0.iter().zip(&self.case.weights).enumerate()
        {
            // Of two classes, the first has a score of zero.
            let skipped = self.case.classes - x.ncols();
            let all =
                Vec::from_iter(vec![0.0; skipped].into_iter().chain(scores.row(i).iter().copied()));
            let (label, share) = (*label as usize, f64::from(weight) / total);
            let top = (0..all.len()).max_by(|&a, &b| all[a].total_cmp(&all[b])).unwrap();
            let others: f64 =
                (0..all.len()).filter(|&k| k != top).map(|k| (all[k] - all[top]).exp()).sum();
            let loss = all[top] - all[label] + others.ln_1p();
            value += share * loss;
            (0..all.len())
                .for_each(|k| probabilities[(i, k)] = (all[k] - all[top]).exp() / (1.0 + others));
            for k in skipped..all.len() {
                let p = probabilities[(i, k)];
                slopes[(i, k - skipped)] = share * if k == label { (-loss).exp_m1() } else { p };
            }
        }
        (value, slopes, probabilities)
    }

    /// The lowest F that Newton's method finds from `x`.
    fn minimum(&self, mut x: Mat<f64>) -> f64 {
        let (stride, units, lambda) = (x.nrows(), x.ncols(), self.case.lambda);
        let total = self.case.weights.iter().map(|&w| f64::from(w)).sum::<f64>();
        let penalty = |j: usize| if j + 1 < stride { 2.0 * lambda } else { 0.0 };
        for _ in 0..100 {
            let (value, slopes, p) = self.evaluate(&x);
            let pull = self.z.transpose() * slopes;
            let gradient = Col::from_fn(stride * units, |at| {
                pull[(at % stride, at / stride)]
                    + penalty(at % stride) * x[(at % stride, at / stride)]
            });
            let mut hessian = Mat::zeros(stride * units, stride * units);
            for (k, l) in (0..units).flat_map(|k| (0..=k).map(move |l| (k, l))) {
                let (a, b) = (k + p.ncols() - units, l + p.ncols() - units);
                // Adding up the other classes keeps a small 1 − p from being lost.
                let rest =
                    |i: usize| (0..p.ncols()).filter(|&c| c != a).map(|c| p[(i, c)]).sum::<f64>();
                let bend = |i: usize| p[(i, a)] * if a == b { rest(i) } else { -p[(i, b)] };
                let bends =
                    Col::from_fn(p.nrows(), |i| f64::from(self.case.weights[i]) / total * bend(i));
                let bent = bends.as_diagonal() * &self.z;
                hessian
                    .submatrix_mut(k * stride, l * stride, stride, stride)
                    .copy_from(self.z.transpose() * bent);
            }
            let factor = [1e-14, 1e-11, 1e-8, 1e-4, 1.0].into_iter().find_map(|damping| {
                let mut damped = hessian.clone();
                for at in 0..stride * units {
                    damped[(at, at)] += damping * damped[(at, at)] + penalty(at % stride) + 1e-30;
                }
                damped.llt(Side::Lower).ok()
            });
            let step = factor.unwrap().solve(&gradient);
            let moved = |halvings| {
                Mat::from_fn(stride, units, |j, k| {
                    x[(j, k)] - step[k * stride + j] / 2f64.powi(halvings)
                })
            };
            match (0..30).map(moved).find(|x| self.evaluate(x).0 < value * (1.0 - 1e-14)) {
                Some(better) => x = better,
                None => break,
            }
        }
        self.evaluate(&x).0
    }
}

/// The true relative gap of a model's parameters.
fn true_gap(case: &Case, layer: &astr::Layer) -> f64 {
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
    let value = Plain { case, z: with_ones(&z) }.evaluate(&with_biases(&weights)).0;
    if count < features {
        // The optimum lies in the span of the rows.
        let basis = z.transpose().qr().compute_thin_Q();
        (z, weights) = (&z * &basis, basis.transpose() * &weights);
    }
    value / Plain { case, z: with_ones(&z) }.minimum(with_biases(&weights)) - 1.0
}

/// Checks so many problems, and that a `share` of them converge, lest the check be an empty one.
fn check(device: &Device, cases: u64, share: f64) {
    let (mut converged, mut closest, mut wrong) = (0.0, 0f64, Vec::new());
    // The seed after the others has sorted rows that are nearly all alike, whose errors add up.
    for seed in (0..cases).chain([1164]) {
        let case = Case::new(seed);
        let (data, tolerance) = (
            case.data(seed % 3 == 0 || seed % 16 == 5),
            [1e-2, 1e-4, 1e-6, 1e-6, 1e-9][seed as usize % 5],
        );
        let options = options(|options| (options.tolerance, options.seed) = (tolerance, seed));
        let resident = device.upload(&data).unwrap();
        let training = resident.training().lambda(case.lambda).intercept(case.intercept);
        let fit =
            training.options(options).fit().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        converged += f64::from(fit.report.status == Status::Converged);
        assert!(fit.report.status != Status::Converged || fit.report.gap.unwrap() <= tolerance);
        if fit.report.status != Status::Converged {
            println!(
                "seed {seed}: {} after {:.0} passes",
                fit.report.status, fit.report.work.passes
            );
        }
        let Some(reported) = fit.report.gap else { continue };
        // The two values of F are themselves rounded.
        let truth = true_gap(&case, &fit.model.layers()[0]) - 1e-11;
        closest = closest.max(truth / reported);
        wrong.extend(
            (truth > reported).then(|| format!("seed {seed}: {truth:.1e} is over {reported:.1e}")),
        );
    }
    println!(
        "{converged} of {cases} + 1 converged; the true gap was at most {closest:.3} of the reported one"
    );
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert!(converged >= share * cases as f64);
}

#[test]
fn the_reported_gap_is_never_below_the_true_one_on_the_cpu() {
    let cases = std::env::var("CERTIFICATE_CASES").map_or(400, |cases| cases.parse().unwrap());
    check(&Device::cpu(), cases, 0.95);
}

/// A GPU has only single precision, which is too little for more of these problems.
#[test]
fn the_reported_gap_is_never_below_the_true_one_on_the_gpu() {
    check(&crate::support::gpu(), 48, 0.6);
}
