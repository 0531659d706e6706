//! Seeded cases on which a backend must agree with the reference.

use proptest::prelude::{ProptestConfig, Strategy, any};
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};

use super::descent::Square;
use super::reference::ReferenceStore;
use super::{Conditioning, Storage, Store, Weighted};
use crate::core::Random;
use crate::loss::Takes;
use crate::predictor::Shape;
use crate::{Activation, CurvatureKind, Dataset, Labels, Matrix, Problem, Sample};

pub const KINDS: [CurvatureKind; 2] = [CurvatureKind::Hessian, CurvatureKind::GaussNewton];
pub const WIDTHS: [usize; 7] = [1, 3, 8, 28, 54, 123, 785];

/// Property tests draw the same cases in every run.
pub fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// A recipe for a random data set and a point at which to evaluate it.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub problem: Problem,
    pub rows: usize,
    pub features: usize,
    /// Of a problem that is not binary. A network with none has real targets.
    pub classes: usize,
    /// The units of a network's first hidden layer, and its number of hidden layers.
    pub hidden: usize,
    pub depth: usize,
    pub activation: Activation,
    /// If given, any problem is a network, with so many scores that each have a loss of their own.
    pub scores: Option<usize>,
    /// The share of entries stored in sparse rows; `None` for dense ones.
    pub density: Option<f64>,
    /// Whether the rows have weights, and then for every other seed offsets too.
    pub weighted: bool,
    pub storage: Storage,
    /// The typical size of a margin.
    pub margin: f64,
    pub seed: u64,
}

impl Case {
    pub fn new(problem: Problem, rows: usize, features: usize) -> Self {
        Self {
            problem,
            rows,
            features,
            classes: 5,
            hidden: 11,
            depth: 1,
            activation: Activation::Sigmoid,
            scores: None,
            density: None,
            weighted: false,
            storage: Storage::F32,
            margin: 1.0,
            seed: (rows + features) as u64,
        }
    }

    /// Any problem, layout and width, with up to `rows` rows.
    pub fn any(rows: usize) -> impl Strategy<Value = Self> {
        let width = select(&WIDTHS).prop_union(select(Vec::from_iter(1..70)));
        let sizes = (select(Problem::ALL), 1..=rows, width, 2..12usize, 1..20usize);
        let rest = (proptest::option::of(0.05..1.0), any::<bool>(), any::<u32>());
        (sizes, rest).prop_map(|((problem, rows, features, classes, hidden), rest)| {
            let (density, weighted, seed) = (rest.0, rest.1, rest.2.into());
            Self {
                classes,
                hidden,
                depth: 1 + seed as usize % 3,
                activation: Activation::ALL[seed as usize / 3 % 3],
                density,
                weighted,
                seed,
                ..Self::new(problem, rows, features)
            }
        })
    }

    /// Every width, dense and sparse; and at one width weights, f16 and the widest margins.
    pub fn suite(problem: Problem) -> Vec<Self> {
        let mut cases = Vec::new();
        for density in [None, Some(0.2)] {
            cases.extend(WIDTHS.map(|width| Self { density, ..Self::new(problem, 150, width) }));
            let base = Self { density, ..Self::new(problem, 1301, 28) };
            cases.push(Self { weighted: true, classes: 19, hidden: 37, rows: 130, ..base });
            cases.push(Self { weighted: true, depth: 3, rows: 130, seed: 2, ..base });
            cases.push(Self { storage: Storage::F16, features: 27, ..base });
            cases.push(Self { margin: Self::widest_margin(problem), ..base });
            cases.push(Self { rows: 1, classes: 2, hidden: 1, ..base });
        }
        cases.extend(Self::networks().into_iter().filter(|_| problem.is_network()));
        cases
    }

    /// Each activation, deep and shallow, on classes and reals, dense and sparse; and a very wide layer.
    pub fn networks() -> Vec<Self> {
        let base = Self { weighted: true, ..Self::new(Problem::Mlp, 45, 9) };
        let mut cases = vec![Self { hidden: 1030, rows: 5, activation: Activation::Tanh, ..base }];
        for &activation in Activation::ALL {
            cases.push(Self { activation, depth: 3, ..base });
            cases.push(Self { activation, depth: 1, density: Some(0.3), ..base });
            cases.push(Self { activation, depth: 2, classes: 0, density: Some(0.3), ..base });
        }
        use Problem::*;
        let losses = [
            (Logistic, 1),
            (Logistic, 3),
            (SquaredHinge, 4),
            (Linear, 11),
            (Poisson, 2),
            (Gamma, 1),
        ];
        for (seed, (problem, scores)) in (0..).zip(losses) {
            let (scores, activation) = (Some(scores), Activation::Tanh);
            cases.push(Self { problem, scores, activation, seed, weighted: seed != 3, ..base });
        }
        cases
    }

    /// An exponential leaves single precision long before the other losses do.
    pub fn widest_margin(problem: Problem) -> f64 {
        if problem.loss().facts().curvature_bound.is_some() { 100.0 } else { 5.0 }
    }

    pub fn shape(&self) -> Shape {
        let classes = match self.problem.loss().facts().takes {
            Takes::TwoClasses | Takes::OneAgainstRest => 2,
            Takes::Classes => self.classes,
            Takes::Reals(_) => 0,
        };
        let hidden = Vec::from_iter((0..self.depth).map(|depth| self.hidden + 3 * depth));
        let shape = match self.scores {
            None => Shape::new(self.problem, self.features, classes, &hidden),
            Some(scores) => {
                let outputs = match self.problem {
                    Problem::SquaredHinge => (scores, 1),
                    _ => (if scores == 1 { classes } else { 0 }, scores),
                };
                Shape::of_layers(self.problem, self.features, outputs, &hidden)
            }
        };
        shape.unwrap().with_activation(self.activation)
    }

    /// Uniform features in [-1, 1]. Every seventh row is empty.
    pub fn dataset(&self) -> Dataset<'static> {
        let mut random = Random::seed_from_u64(self.seed);
        let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
        for row in 0..self.rows {
            for column in 0..self.features as u32 {
                let value = if row % 7 == 6 { 0.0 } else { random.random_range(-1.0..1.0) };
                match self.density {
                    Some(density) if value == 0.0 || !random.random_bool(density) => continue,
                    Some(_) => indices.push(column),
                    None => {}
                }
                values.push(value);
            }
            offsets.push(values.len() as u64);
        }
        let features = match self.density {
            Some(_) => Matrix::sparse(offsets, indices, values, self.features),
            None => Matrix::dense(values, self.features),
        };
        let classes = self.shape().classes.max(2) as u32;
        let labels = (0..self.rows).map(|_| random.random_range(0..classes)).collect();
        let labels = Labels::from_indices(labels, (0..classes).map(|k| k.to_string()).collect());
        let mut data = Dataset::new(features.unwrap(), labels.unwrap()).unwrap();
        let mut reals = |range: std::ops::Range<f64>| {
            Vec::from_iter((0..self.rows).map(|_| random.random_range(range.clone())))
        };
        if self.shape().classes == 0 {
            // Where the loss allows it, a fifth of the targets are 0.
            let least = if self.problem == Problem::Gamma { 0.01 } else { 0.0 };
            let is_binary = self.problem == Problem::Logistic;
            let target =
                |real: f64| if is_binary { f64::from(real > 1.0) } else { real.max(least) };
            let column = |_| reals(-0.5..2.0).into_iter().map(target).collect();
            data = data
                .with_target_columns((0..self.shape().outputs()).map(column).collect())
                .unwrap();
        }
        if !self.weighted {
            return data;
        }
        data.offsets = self.seed.is_multiple_of(2).then(|| reals(-1.0..1.0).into());
        let weights = (0..self.rows).map(|_| random.random_range(0..8) as f32 / 2.0).collect();
        data.with_weights(weights).unwrap()
    }

    pub fn conditioning(&self, data: &Dataset<'_>) -> Conditioning {
        Conditioning::new(data.features().ranges(), self.storage)
    }

    pub fn reference<'a>(&self, data: &'a Dataset<'a>) -> ReferenceStore<'a> {
        ReferenceStore { data, conditioning: self.conditioning(data), storage: self.storage }
    }

    /// A random point whose first layer gives margins of about `margin`.
    pub fn point(&self, data: &Dataset<'_>, margin: f64, random: &mut Random) -> Vec<f64> {
        let (shape, conditioning) = (self.shape(), self.conditioning(data));
        let size = 3.0 * margin / (data.features().longest_row().max(1) as f64).sqrt();
        let element = |at: usize| match at % shape.stride() {
            j if at < shape.first_layer() && j < shape.features => {
                size / f64::from(conditioning.column(j).1)
            }
            _ => 1.0,
        };
        (0..shape.dimension()).map(|at| element(at) * random.random_range(-1.0..1.0)).collect()
    }

    /// Checks each kernel of `store`, which holds `data`, on all rows, a third of them and one.
    pub fn check(&self, data: &Dataset<'_>, store: &dyn Store) {
        let (shape, reference) = (self.shape(), self.reference(data));
        let both = [store.kernels(&shape), reference.kernels(&shape)];
        let [ours, theirs] = both.each_ref().map(|kernels| &kernels.losses);
        let mut random = Random::seed_from_u64(self.seed + 1);
        let x = self.point(data, self.margin, &mut random);
        // Rounding a margin moves each result in proportion to the margin's size.
        let tolerance = 100.0 * both[0].arithmetic.epsilon.max(1e-14) * self.margin.max(1.0);
        let dimension = shape.dimension();
        for size in [self.rows, self.rows.div_ceil(3), 1] {
            let sample = Sample::uniform(self.rows, size, &mut random);
            let agree = |kernel: &str, ours: &[f64], theirs: &[f64]| {
                assert_close(
                    ours,
                    theirs,
                    tolerance,
                    &format!("{kernel}, {size} rows of {self:?}"),
                );
            };
            let (mut a, mut b) = (vec![f64::NAN; dimension], vec![f64::NAN; dimension]);
            let value = theirs.gradient(&x, &sample, &mut b).unwrap();
            agree("value", &[ours.value(&x, &sample).unwrap()], &[value]);
            agree("fused value", &[ours.gradient(&x, &sample, &mut a).unwrap()], &[value]);
            agree("gradient", &a, &b);

            for kind in KINDS {
                let mut products =
                    [&ours, &theirs].map(|k| k.curvature(&x, &sample, kind).unwrap());
                for _ in 0..2 {
                    let vector = self.point(data, 1.0, &mut random);
                    products[0].multiply(&vector, &mut a).unwrap();
                    products[1].multiply(&vector, &mut b).unwrap();
                    agree("product", &a, &b);
                    // Other work between two products must not disturb what they share.
                    ours.gradient(&vector, &Sample::from_indices(vec![0]), &mut a).unwrap();
                }
            }

            let products = both.each_ref().map(|kernels| &kernels.products);
            let [a, b] =
                products.map(|kernels| kernels.times(&x[..shape.first_layer()], &sample).unwrap());
            // A score's error is in proportion to its terms, however they cancel.
            agree(
                "first layer",
                &[&a[..], &[self.margin]].concat(),
                &[&b[..], &[self.margin]].concat(),
            );
            if !shape.is_linear() {
                let [a, b] = [ours, theirs].map(|kernels| kernels.moments(&x, &sample, 7).unwrap());
                for Square { start, order, .. } in Square::all(&shape).into_iter().flatten() {
                    let lower =
                        (0..order).flat_map(|i| (0..=i).map(move |j| start + i * order + j));
                    let mean = |sums: &[f64]| {
                        Vec::from_iter(lower.clone().map(|at| sums[at] / size as f64))
                    };
                    agree("moments", &mean(&a), &mean(&b));
                }
                continue;
            }
            let scales = Vec::from_iter(x[..shape.stride()].iter().map(|x| x * x));
            // The first survey follows a gradient at its own point, which a backend may remember.
            ours.gradient(&x, &sample, &mut x.clone()).unwrap();
            let [_, rows] = KINDS.map(|kind| {
                let [a, b] = [ours, theirs].map(|k| k.survey(&x, &sample, kind, &scales).unwrap());
                agree("curvatures", &a.curvatures, &b.curvatures);
                agree("lengths", &a.lengths, &b.lengths);
                let coefficients = b.curvatures.iter().map(|a| a / size as f64).collect();
                Weighted { rows: sample.clone(), per_row: shape.units(), coefficients }
            });
            for squared in [false, true] {
                let [a, b] = products.map(|kernels| kernels.add_rows(&rows, squared).unwrap());
                agree("sum of rows", &a, &b);
            }
            let vector = self.point(data, 1.0, &mut random);
            let [a, b] = products.map(|kernels| {
                let mut product = vec![f64::NAN; dimension];
                kernels.hessian(&rows).unwrap().multiply(&vector, &mut product).unwrap();
                product
            });
            agree("product with given curvatures", &a, &b);
            let affordable = if shape.units() == 1 { 800 } else { 300 };
            for step in [1, 3, usize::MAX].map(|step| step.max(self.features.div_ceil(affordable)))
            {
                let columns = Vec::from_iter((0..self.features as u32).rev().step_by(step).rev());
                let [a, b] = products.map(|kernels| kernels.gram(&rows, &columns).unwrap());
                agree("Gram matrix", &a, &b);
            }
        }
    }
}

/// Asserts that no element differs by more than `tolerance` times the largest expected one, or
/// times 0.01 if that is more: inputs are of order 1, and results can cancel to nothing.
pub fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64, context: &str) {
    assert_eq!(actual.len(), expected.len(), "{context}");
    let scale = expected.iter().fold(0.01f64, |scale, value| scale.max(value.abs()));
    for (at, (a, b)) in actual.iter().zip(expected).enumerate() {
        assert!((a - b).abs() <= tolerance * scale, "{context}: element {at} is {a}, not {b}");
    }
}
