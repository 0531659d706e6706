//! Seeded problems that are built to be hard.

use astr::{CustomLoss, Dataset, Labels, Matrix, Problem, Training};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::{HUBER_WGSL, Rows, huber};

pub struct Case {
    /// `Softmax` stands for logistic regression too, and `Custom` for Huber's loss.
    pub problem: Problem,
    /// Tweedie's power, or Huber's width.
    pub parameter: f64,
    pub rows: Rows,
    pub classes: usize,
    /// Empty for classes.
    pub targets: Vec<f64>,
    pub offsets: Option<Vec<f64>>,
    pub weights: Vec<f32>,
    pub lambda: f64,
    pub l1: f64,
    pub exempt: Vec<usize>,
    pub intercept: bool,
}

impl Case {
    /// Logistic or softmax regression with λ alone.
    pub fn new(seed: u64) -> Self {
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
        let (problem, intercept) = (Problem::Softmax, random.random_bool(0.6));
        let (targets, offsets, exempt) = Default::default();
        Self {
            problem,
            parameter: 0.0,
            rows,
            classes,
            targets,
            offsets,
            weights,
            lambda,
            l1: 0.0,
            exempt,
            intercept,
        }
    }

    /// The same rows with any convex loss and any penalty, or none.
    pub fn of_any_kind(seed: u64) -> Self {
        use Problem::*;
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(!seed);
        let mut case = Self::new(seed);
        case.problem =
            [Softmax, SquaredHinge, Linear, Poisson, Gamma, Tweedie, Custom][seed as usize % 7];
        // The plain solver needs a matrix of all the parameters.
        let kept = 500 / if case.problem == Softmax { case.classes } else { 1 };
        case.rows = case.rows.map(|_, row, _| row.truncate(kept));
        let (count, features) = (case.rows.0.len(), case.rows.0[0].0.len());
        let mut power = |low: f64, high: f64| 10f64.powf(random.random_range(low..high));
        let (unit, noise, signal, l1) =
            (power(-3.0, 5.0), power(-3.0, 0.3), power(-1.0, 0.5), power(-5.0, -0.5));
        case.parameter = if case.problem == Tweedie {
            1.0 + power(-1.5, -0.01)
        } else {
            unit * noise * power(-1.0, 1.0)
        };
        if case.problem == SquaredHinge {
            (case.classes, case.rows) = (2, case.rows.map(|_, _, label| *label %= 2));
        }
        let is_regression = ![Softmax, SquaredHinge].contains(&case.problem);
        let spread = if matches!(case.problem, Linear | Custom) { unit } else { 1.0 };
        if (is_regression || case.classes == 2) && random.random_bool(0.3) {
            case.offsets =
                Some((0..count).map(|_| spread * random.random_range(-2.0..2.0)).collect());
        }
        let truth = Vec::from_iter((0..features).map(|_| random.random_range(-1.0..1.0)));
        for (at, (row, _)) in case.rows.0.iter().enumerate().filter(|_| is_regression) {
            let score: f64 =
                row.iter().zip(&truth).map(|(&z, w)| f64::from(z.clamp(-1.0, 1.0)) * w).sum();
            let error = noise * random.random_range(-1f64..1.0) / random.random_range(0.1..1.0);
            let level = (signal * score).clamp(-5.0, 5.0) + error.clamp(-5.0, 5.0);
            case.targets.push(match case.problem {
                Linear | Custom => unit * (level + 3.0),
                Poisson => (unit.max(0.3) * level.exp()).floor() + f64::from(at == 0),
                Tweedie if at % 3 == 1 => 0.0,
                _ => unit * level.exp(),
            });
        }
        let slope = if case.problem == Poisson { unit.max(0.3) } else { spread };
        (case.lambda, case.l1) = match random.random_range(0..4) {
            0 if is_regression && count > 2 * features => (0.0, 0.0),
            1 if case.problem != Softmax => (case.lambda, 0.0),
            2 => (case.lambda, slope * l1),
            _ => (0.0, slope * l1),
        };
        let count = [0, 0, 0, 0, 0, 0, 1, 2][random.random_range(0..8)];
        case.exempt = (0..count).map(|_| random.random_range(0..features)).collect();
        case
    }

    pub fn describe<'a>(&self, training: Training<'a>) -> Training<'a> {
        let training = match self.problem {
            Problem::Softmax => training,
            Problem::Custom => {
                training.loss(CustomLoss::new(huber, HUBER_WGSL).with_parameter(self.parameter))
            }
            problem => training.problem(problem).power(self.parameter),
        };
        training
            .lambda(self.lambda)
            .l1(self.l1)
            .unpenalized(self.exempt.clone())
            .intercept(self.intercept)
    }

    pub fn data(&self, sparse: bool) -> Dataset<'static> {
        let plain = if sparse { self.rows.sparse() } else { self.rows.dense() };
        let (features, labels): (Matrix<'_>, Labels) =
            (plain.features().clone(), plain.labels().clone());
        let data = match self.targets.is_empty() {
            true => Dataset::new(features, labels),
            false => Dataset::regression(features, self.targets.clone()),
        };
        let data = self.offsets.clone().into_iter().try_fold(data.unwrap(), Dataset::with_offsets);
        data.unwrap().with_weights(self.weights.clone()).unwrap()
    }
}
