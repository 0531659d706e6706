//! The method's own properties, on small sums whose answers are known.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rand::{RngExt, SeedableRng};

use super::subproblem::{Krylov, Proposal, Quadratic, explicit};
use super::*;
use crate::core::vector::{dot, norm, plus_scaled, scaled};
use crate::core::{Random, vector};
use crate::curvature::{Cholesky, Identity, Metric};
use crate::{Curvature, CurvatureKind, Sample};

/// A random symmetric matrix, with `shift` added to its diagonal, and a random gradient.
fn quadratic(order: usize, shift: f64, seed: u64) -> (Vec<f64>, Vec<f64>) {
    let mut random = Random::seed_from_u64(seed);
    let mut matrix = vec![0.0; order * order];
    for (i, j) in (0..order).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        let element = random.random_range(-1.0..1.0) + if i == j { shift } else { 0.0 };
        (matrix[i * order + j], matrix[j * order + i]) = (element, element);
    }
    (matrix, (0..order).map(|_| random.random_range(-1.0..1.0)).collect())
}

fn times(matrix: &[f64], vector: &[f64]) -> Vec<f64> {
    matrix.chunks(vector.len()).map(|row| dot(row, vector)).collect()
}

/// Runs CG, and counts its products and its completed steps.
fn cg(matrix: &[f64], metric: Rc<dyn Metric>, g: &[f64], radius: f64) -> (Proposal, usize, usize) {
    let (products, steps, mut inner) = (Cell::new(0), Cell::new(0), explicit(matrix.to_vec()));
    let mut model = Quadratic::Krylov(Krylov {
        matrix: Box::new(|vector: &[f64], product: &mut [f64]| {
            products.update(|count| count + 1);
            inner.multiply(vector, product)
        }),
        metric,
        max_steps: 100,
        enough: Box::new(|cg| {
            steps.update(|count| count + 1);
            Ok(cg.reduction < 1e-12)
        }),
    });
    (model.solve(g, radius).unwrap(), products.get(), steps.get())
}

#[test]
fn each_step_gains_at_least_the_cauchy_decrease_with_one_product_per_cg_step() {
    for seed in 0..300 {
        let (matrix, g) = quadratic(8, [-1.0, 2.0, 6.0][seed % 3], seed as u64);
        let radius = 10f64.powi(seed as i32 % 5 - 2);
        let weights: Vec<f64> =
            (0..8).map(|j| if seed % 2 == 0 { 1.0 } else { 3f64.powi(j) }).collect();
        let order = weights.len();
        let element = |at: usize| if at / order == at % order { weights[at % order] } else { 0.0 };
        let metric = Rc::new(Cholesky::new((0..order * order).map(element).collect()).unwrap());
        let length = |d: &[f64]| d.iter().zip(&weights).map(|(d, m)| m * d * d).sum::<f64>().sqrt();
        let gain = |d: &[f64]| -dot(&g, d) - dot(d, &times(&matrix, d)) / 2.0;

        let descent = scaled(-1.0, &metric.solved(&g));
        let (bend, longest) = (dot(&descent, &times(&matrix, &descent)), radius / length(&descent));
        let best = if bend > 0.0 { longest.min(-dot(&g, &descent) / bend) } else { longest };
        let cauchy = gain(&scaled(best, &descent));

        let (proposal, products, steps) = cg(&matrix, metric, &g, radius);
        assert!(gain(&proposal.step) >= cauchy * (1.0 - 1e-12), "seed {seed}");
        assert!((proposal.predicted / gain(&proposal.step) - 1.0).abs() < 1e-6, "seed {seed}");
        assert!((proposal.length / length(&proposal.step) - 1.0).abs() < 1e-6, "seed {seed}");
        assert!(proposal.length <= radius);
        assert_eq!(products, steps + usize::from(proposal.on_boundary));
    }
}

#[test]
fn cg_follows_negative_curvature_to_the_boundary() {
    let (proposal, products, _) = cg(&[2.0, 0.0, 0.0, -1.0], Rc::new(Identity), &[1.0, 0.1], 50.0);
    assert!(proposal.on_boundary && (norm(&proposal.step) - 50.0).abs() < 1e-9);
    assert!(proposal.step[1] < -49.0, "{proposal:?}");
    assert_eq!(products, 2);
}

#[test]
fn a_newton_model_is_cg_preconditioned_by_its_own_matrix() {
    let (matrix, g) = quadratic(6, 5.0, 0);
    let factor = Rc::new(Cholesky::new(matrix.clone()).unwrap());
    for radius in [0.01, 100.0] {
        let direct = Quadratic::Newton(super::subproblem::Direction::of_newton(
            scaled(-1.0, &factor.solved(&g)),
            &g,
        ))
        .solve(&g, radius)
        .unwrap();
        let (iterative, products, _) = cg(&matrix, factor.clone(), &g, radius);
        assert!(norm(&plus_scaled(&direct.step, -1.0, &iterative.step)) < 1e-12);
        assert!((direct.predicted - iterative.predicted).abs() < 1e-12);
        assert_eq!((direct.on_boundary, products), (iterative.on_boundary, 1));
    }
}

/// Robust regression, mean ln(1 + (a·x − b)²) + 0.1, which is nonconvex. It is NaN beyond `wall`,
/// and logs the samples of its gradients and of its curvatures.
struct Robust {
    rows: Vec<([f64; 3], f64)>,
    wall: f64,
    log: RefCell<Vec<(bool, Sample)>>,
}

impl Robust {
    const TRUTH: [f64; 3] = [2.0, -1.0, 0.5];

    /// Noise comes in pairs of opposite sign, so that the minimum is exactly at `TRUTH`.
    fn new(terms: usize) -> Self {
        let mut random = Random::seed_from_u64(7);
        let pair = |_| {
            let a = [(); 3].map(|()| random.random_range(-1.0..1.0));
            let noise = random.random_range(0.0..0.5);
            [noise, -noise].map(|noise| (a, dot(&a, &Self::TRUTH) + noise))
        };
        Self { rows: (0..terms / 2).flat_map(pair).collect(), wall: 1e9, log: RefCell::default() }
    }

    fn residuals<'a>(
        &'a self,
        x: &'a [f64],
        sample: &'a Sample,
    ) -> impl Iterator<Item = (&'a [f64; 3], f64)> {
        sample.iter().map(|i| &self.rows[i]).map(|(a, b)| (a, dot(a, x) - b))
    }

    fn solve(&self, options: &Options) -> Solution {
        minimize(self, vec![0.0; 3], options).unwrap()
    }
}

impl FiniteSum for Robust {
    fn terms(&self) -> usize {
        self.rows.len()
    }

    fn dimension(&self) -> usize {
        3
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        let total: f64 = self.residuals(x, sample).map(|(_, r)| (r * r).ln_1p()).sum();
        Ok(if norm(x) > self.wall { f64::NAN } else { total / sample.len() as f64 + 0.1 })
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.log.borrow_mut().push((false, sample.clone()));
        gradient.fill(0.0);
        for (a, r) in self.residuals(x, sample) {
            vector::add_scaled(gradient, 2.0 * r / (1.0 + r * r) / sample.len() as f64, a);
        }
        self.value(x, sample)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        _: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        self.log.borrow_mut().push((true, sample.clone()));
        let mut matrix = vec![0.0; 9];
        for (a, r) in self.residuals(x, sample) {
            let weight = 2.0 * (1.0 - r * r) / (1.0 + r * r).powi(2) / sample.len() as f64;
            (0..9).for_each(|at| matrix[at] += weight * a[at / 3] * a[at % 3]);
        }
        Ok(explicit(matrix))
    }
}

fn options(method: Method, curvature: CurvatureChoice) -> Options {
    Options { method, curvature, ..Options::default() }
}

const TRUST_REGION_METHODS: [Method; 3] = [Method::Astr, Method::AstrPaper, Method::TrustRegion];

#[test]
fn f_never_rises_s_reaches_n_and_the_minimum_is_found() {
    let sum = Robust::new(20_000);
    let best = sum.value(&Robust::TRUTH, &Sample::all(20_000)).unwrap();
    for method in TRUST_REGION_METHODS {
        for curvature in [CurvatureChoice::Auto, CurvatureChoice::None] {
            let mut values = Vec::new();
            let observer = |_: &Iteration, x: &[f64]| {
                values.push(sum.value(x, &Sample::all(20_000)).unwrap());
                ControlFlow::Continue(())
            };
            let options = options(method, curvature);
            let Solution { report, .. } =
                minimize_observed(&sum, vec![0.0; 3], &options, observer).unwrap();
            assert!(values.is_sorted_by(|earlier, later| later <= earlier), "{options:?}");
            assert_eq!(report.trace.last().unwrap().sample_size, 20_000);
            assert_eq!(report.status, Status::Converged, "{options:?}");
            let rounding = 20_000f64.sqrt() * f64::EPSILON;
            assert!(report.objective / best - 1.0 <= report.gap.unwrap() + rounding, "{report:?}");
            assert!(report.gap.unwrap() <= 1e-6);
        }
    }
}

#[test]
fn sample_sizes_and_inner_steps_follow_the_paper() {
    let (sum, n) = (Robust::new(20_050), 20_050);
    let options = Options { tolerance: 1e-14, ..options(Method::AstrPaper, CurvatureChoice::Auto) };
    let trace = sum.solve(&options).report.trace;
    assert_eq!((trace[1].sample_size, trace[1].curvature_sample_size), (201, 21));
    assert_eq!(trace[0].radius, Some(1.0));
    for pair in trace[1..].windows(2) {
        let [(s, s_h), (next, next_h)] =
            [0, 1].map(|i| (pair[i].sample_size, pair[i].curvature_sample_size));
        assert_eq!(pair[0].inner_steps, (n / (7 * s + 40 * s_h)).max(1));
        assert!(next == s || next == n.min(2 * s));
        assert!(next > s || s == n || pair[0].objective < trace[pair[0].number - 1].objective);
        assert_eq!(next_h, if s == n { n.min(2 * s_h) } else { next.div_ceil(10) });
    }
    assert!(trace.iter().filter(|iteration| iteration.sample_size == n).count() > 2);

    // Each inner step has a fresh S, and S_H is a subset of it.
    let log = sum.log.borrow();
    let rows = |at: usize| log[at].1.iter().collect::<Vec<_>>();
    assert!(!log[0].0 && log[1].0 && !log[2].0 && rows(0) != rows(2));
    for at in (1..20).filter(|&at| log[at].0) {
        assert!(rows(at).iter().all(|row| rows(at - 1).contains(row)));
    }
}

#[test]
fn the_first_order_form_uses_no_curvature_in_its_steps() {
    let sum = Robust::new(20_000);
    let options = Options { max_passes: 5.0, ..options(Method::AstrPaper, CurvatureChoice::None) };
    let first = sum.solve(&options).report.trace[1];
    assert_eq!((first.sample_size, first.curvature_sample_size, first.inner_steps), (200, 0, 50));
    assert!(sum.log.borrow().iter().all(|(curvature, _)| !curvature));
}

#[test]
fn a_step_into_nan_is_refused_and_the_radius_shrinks() {
    let sum = Robust { wall: 2.4, ..Robust::new(2000) };
    for method in TRUST_REGION_METHODS {
        let solution = sum.solve(&options(method, CurvatureChoice::Auto));
        assert_eq!(solution.report.status, Status::Converged);
        assert!(norm(&plus_scaled(&solution.x, -1.0, &Robust::TRUTH)) < 1e-2);
    }
    let sum = Robust { wall: 0.3, ..Robust::new(2000) };
    let report = sum.solve(&options(Method::TrustRegion, CurvatureChoice::Auto)).report;
    // Steps of 1 and ½ are refused; that of ¼ does so well that the radius doubles again.
    assert_eq!(report.trace[1].radius, Some(0.5));
    assert!(report.status != Status::Converged && report.objective.is_finite());
    assert!(minimize(&sum, vec![1.0; 3], &Options::default()).is_err());
}

#[test]
fn the_baselines_approach_the_minimum_and_survive_divergence() {
    let sum = Robust::new(2000);
    let run = |method, step_size| {
        sum.solve(&Options { method, step_size, max_passes: 60.0, ..Options::default() })
    };
    let (sgd, svrg) = (run(Method::Sgd, 0.01), run(Method::Svrg, 0.05));
    assert_eq!((sgd.report.status, svrg.report.status), (Status::MaxPasses, Status::Converged));
    assert!(norm(&plus_scaled(&sgd.x, -1.0, &Robust::TRUTH)) < 0.1);
    assert!(norm(&plus_scaled(&svrg.x, -1.0, &Robust::TRUTH)) < 1e-2);
    for method in [Method::Sgd, Method::Svrg] {
        assert_eq!(run(method, 1e300).x, [0.0; 3]);
    }
}

#[test]
fn runs_repeat_for_a_seed_and_stop_for_the_reason_they_give() {
    let (sum, paper) = (Robust::new(5000), options(Method::AstrPaper, CurvatureChoice::Auto));
    assert_eq!(sum.solve(&paper).x, sum.solve(&paper).x);
    assert_ne!(sum.solve(&paper).x, sum.solve(&Options { seed: 1, ..paper.clone() }).x);

    let report = sum.solve(&Options { max_passes: 3.0, ..paper.clone() }).report;
    assert!(report.status == Status::MaxPasses && (3.0..5.0).contains(&report.work.passes));
    assert_eq!(
        sum.solve(&Options { max_seconds: 0.0, ..paper.clone() }).report.status,
        Status::MaxSeconds
    );
    let second = |at: &Iteration, _: &[f64]| {
        if at.number == 2 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let report = minimize_observed(&sum, vec![0.0; 3], &paper, second).unwrap().report;
    assert_eq!((report.status, report.trace.len()), (Status::Interrupted, 3));
    let report = sum.solve(&Options { tolerance: 1e-40, ..paper }).report;
    assert!(report.status == Status::PrecisionLimit && report.work.passes < 300.0, "{report:?}");
}

#[test]
fn the_derivative_check_tells_right_from_wrong() {
    struct Wrong(Robust, [f64; 2]);
    impl FiniteSum for Wrong {
        fn terms(&self) -> usize {
            self.0.terms()
        }
        fn dimension(&self) -> usize {
            3
        }
        fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
            Ok(self.0.value(x, sample)? + self.1[0] * x[0])
        }
        fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
            self.0.gradient(x, sample, gradient).and_then(|_| self.value(x, sample))
        }
        fn curvature(
            &self,
            x: &[f64],
            sample: &Sample,
            kind: CurvatureKind,
        ) -> Result<Box<dyn Curvature + '_>> {
            self.0.curvature(&plus_scaled(x, self.1[1], x), sample, kind)
        }
    }
    let check =
        |faults| check_derivatives(&Wrong(Robust::new(100), faults), &[1.0, 0.2, 0.3]).unwrap();
    assert!(check([0.0, 0.0]).worst() < 1e-7);
    assert!(check([0.1, 0.0]).gradient > 0.01 && check([0.1, 0.0]).product < 1e-7);
    assert!(check([0.0, 0.5]).product > 0.01 && check([0.0, 0.5]).gradient < 1e-7);
}
