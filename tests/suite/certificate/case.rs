//! Seeded problems that are built to be hard.

use std::fmt;

use astr::Problem;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::Rows;

pub struct Case {
    pub seed: u64,
    /// `Softmax` stands for logistic regression too, and `Custom` for Huber's loss.
    pub problem: Problem,
    /// Tweedie's power, or Huber's width.
    pub parameter: f64,
    pub rows: Vec<Vec<f64>>,
    /// Whether the features and the weights are given in single precision, which then holds them.
    pub is_single: bool,
    /// What kinds of columns there are.
    pub kinds: Vec<&'static str>,
    pub labels: Vec<u32>,
    pub classes: usize,
    /// Empty for classes.
    pub targets: Vec<f64>,
    pub offsets: Option<Vec<f64>>,
    pub weights: Vec<f64>,
    pub lambda: f64,
    pub l1: f64,
    pub exempt: Vec<usize>,
    /// Empty, or for each feature its penalty factor and the bounds on its weights.
    pub limits: Vec<[f64; 3]>,
    pub intercept: bool,
    pub standardize: bool,
}

impl Case {
    /// Logistic or softmax regression with rows of equal weight, an intercept and no penalty.
    pub fn plain(seed: u64, rows: Vec<Vec<f64>>, labels: Vec<u32>, classes: usize) -> Self {
        Self {
            seed,
            problem: Problem::Softmax,
            parameter: 0.0,
            weights: vec![1.0; rows.len()],
            rows,
            is_single: false,
            kinds: Vec::new(),
            labels,
            classes,
            targets: Vec::new(),
            offsets: None,
            lambda: 0.0,
            l1: 0.0,
            exempt: Vec::new(),
            limits: Vec::new(),
            intercept: true,
            standardize: false,
        }
    }

    /// Logistic or softmax regression with λ alone, on features in single precision.
    pub fn ridge(seed: u64) -> Self {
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
        let weights =
            (0..count).map(|_| spread.powf(random.random_range(-1.0..1.0)).into()).collect();
        let lambda =
            10f64.powf(random.random_range(if seed % 16 == 5 { -5.0 } else { -10.0 }..0.0));
        let widened =
            |(row, label): (Vec<f32>, u32)| (row.into_iter().map(f64::from).collect(), label);
        let (rows, labels) = rows.0.into_iter().map(widened).unzip();
        Self {
            is_single: true,
            weights,
            lambda,
            intercept: random.random_bool(0.6),
            ..Self::plain(seed, rows, labels, classes)
        }
    }

    /// The same rows with any convex loss and any penalty, or none.
    pub fn of_any_kind(seed: u64) -> Self {
        let mut case = Self::ridge(seed);
        // The reference needs a matrix of all the parameters.
        let kept = 500 / if case.any_problem() == Problem::Softmax { case.classes } else { 1 };
        case.rows.iter_mut().for_each(|row| row.truncate(kept));
        let causes = case.rows.clone();
        case.with_any_loss(&causes)
    }

    fn any_problem(&self) -> Problem {
        use Problem::*;
        [Softmax, SquaredHinge, Linear, Poisson, Gamma, Tweedie, Custom][self.seed as usize % 7]
    }

    /// Draws a loss and a penalty. The target of a regression follows each row's `causes`.
    pub fn with_any_loss(self, causes: &[Vec<f64>]) -> Self {
        use Problem::*;
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(!self.seed);
        let (count, features) = (self.rows.len(), self.features());
        let mut case = Self { problem: self.any_problem(), ..self };
        let mut power = |low: f64, high: f64| 10f64.powf(random.random_range(low..high));
        let (unit, noise, signal, l1) =
            (power(-3.0, 5.0), power(-3.0, 0.3), power(-1.0, 0.5), power(-5.0, -0.5));
        case.parameter = if case.problem == Tweedie {
            1.0 + power(-1.5, -0.01)
        } else {
            unit * noise * power(-1.0, 1.0)
        };
        if case.problem == SquaredHinge {
            case.classes = 2;
            case.labels.iter_mut().for_each(|label| *label %= 2);
        }
        let is_regression = ![Softmax, SquaredHinge].contains(&case.problem);
        let spread = if matches!(case.problem, Linear | Custom) { unit } else { 1.0 };
        if (is_regression || case.classes == 2) && random.random_bool(0.3) {
            case.offsets =
                Some((0..count).map(|_| spread * random.random_range(-2.0..2.0)).collect());
        }
        let truth = Vec::from_iter((0..causes[0].len()).map(|_| random.random_range(-1.0..1.0)));
        for (at, row) in causes.iter().enumerate().filter(|_| is_regression) {
            let score: f64 =
                row.iter().zip(&truth).map(|(z, w): (&f64, &f64)| z.clamp(-1.0, 1.0) * w).sum();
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

    /// A table, or rows in single precision, with penalty factors and bounds.
    pub fn bounded(seed: u64) -> Self {
        let mut case = if seed % 4 == 1 { Self::of_any_kind(seed / 4) } else { Self::table(seed) };
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed ^ 0xb0);
        let (has_factors, bounded_share) =
            (random.random_bool(0.5), [0.0, 0.3, 1.0, 1.0][random.random_range(0..4)]);
        // Without a penalty, a bound on one side can leave a direction in which F never rises: one that
        // changes no score, or one down the tail of a loss. The reference's barrier has no minimum there.
        let is_dependent =
            case.kinds.iter().any(|kind| ["total", "conversion", "levels"].contains(kind))
                || case.rows.len() < 2 * case.features();
        let has_tails = ![Problem::Linear, Problem::Custom, Problem::Gamma].contains(&case.problem);
        let needs_box = case.lambda + case.l1 == 0.0 && (is_dependent || has_tails);
        let unit = case
            .targets
            .first()
            .filter(|_| matches!(case.problem, Problem::Linear | Problem::Custom))
            .map_or(1.0, |y| y.abs());
        let limits = |j: usize| {
            let range =
                case.rows.iter().map(|row| (row[j] - case.rows[0][j]).abs()).fold(0.0, f64::max);
            let size = unit / if range > 0.0 { range } else { 1.0 }
                * 10f64.powf(random.random_range(-2.0..0.5));
            let factor = if has_factors { 10f64.powf(random.random_range(-2.0..2.0)) } else { 1.0 };
            let far = f64::INFINITY;
            let choices = [
                [-size, size],
                [0.0, size],
                [size / 10.0, size],
                [0.0, far],
                [0.0, far],
                [-far, 0.0],
                [-size, far],
            ];
            let count = if needs_box || case.exempt.contains(&j) { 3 } else { choices.len() };
            let [lower, upper] = if random.random_bool(bounded_share) {
                choices[random.random_range(0..count)]
            } else {
                [-far, far]
            };
            [factor, lower, upper]
        };
        case.limits = (0..case.features()).map(limits).collect();
        case
    }

    pub fn has_bounds(&self) -> bool {
        self.limits.iter().any(|[_, lower, upper]| lower.is_finite() || upper.is_finite())
    }

    pub fn features(&self) -> usize {
        self.rows[0].len()
    }

    pub fn offset(&self, row: usize) -> f64 {
        self.offsets.as_ref().map_or(0.0, |offsets| offsets[row])
    }

    pub fn is_sparse(&self) -> bool {
        self.seed.is_multiple_of(3) || self.seed % 16 == 5
    }

    pub fn tolerance(&self) -> f64 {
        [1e-2, 1e-4, 1e-6, 1e-6, 1e-9][self.seed as usize % 5]
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.problem {
            Problem::Softmax => write!(f, "{} classes", self.classes)?,
            Problem::Custom => write!(f, "huber {:.1e}", self.parameter)?,
            Problem::Tweedie => write!(f, "tweedie {:.2}", self.parameter)?,
            problem => write!(f, "{problem}")?,
        }
        write!(f, ", {} x {}", self.rows.len(), self.features())?;
        write!(
            f,
            ", lambda {:.1e}, l1 {:.1e}, tol {:.0e}",
            self.lambda,
            self.l1,
            self.tolerance()
        )?;
        if !self.exempt.is_empty() {
            write!(f, ", exempt {:?}", self.exempt)?;
        }
        let marks = [
            (self.is_single, "f32"),
            (self.is_sparse(), "sparse"),
            (!self.intercept, "no intercept"),
            (self.standardize, "standardized"),
            (self.offsets.is_some(), "offsets"),
            (self.has_bounds(), "bounds"),
            (self.limits.iter().any(|[factor, ..]| *factor != 1.0), "factors"),
        ];
        let marks = marks.into_iter().filter(|(applies, _)| *applies).map(|(_, mark)| mark);
        marks.chain(self.kinds.iter().copied()).try_for_each(|mark| write!(f, ", {mark}"))
    }
}
