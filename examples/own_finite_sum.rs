//! Minimises a nonconvex sum of the caller's own: phase retrieval, which recovers x, up to its sign,
//! from noisy measurements b = (a·x)².

use astr::{
    Curvature, CurvatureKind, FiniteSum, Options, Result, Sample, check_derivatives, minimize,
};
use rand::{RngExt, SeedableRng};

const TRUTH: [f64; 4] = [1.0, -2.0, 0.5, 3.0];

/// The terms are ((a·x)² − b)² / 4.
struct PhaseRetrieval(Vec<([f64; 4], f64)>);

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add(sum: &mut [f64], factor: f64, a: &[f64]) {
    sum.iter_mut().zip(a).for_each(|(sum, a)| *sum += factor * a);
}

impl FiniteSum for PhaseRetrieval {
    fn terms(&self) -> usize {
        self.0.len()
    }

    fn dimension(&self) -> usize {
        TRUTH.len()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        let terms =
            sample.iter().map(|i| &self.0[i]).map(|(a, b)| (dot(a, x).powi(2) - b).powi(2) / 4.0);
        Ok(terms.sum::<f64>() / sample.len() as f64)
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        gradient.fill(0.0);
        for (a, b) in sample.iter().map(|i| &self.0[i]) {
            let t = dot(a, x);
            add(gradient, (t * t - b) * t / sample.len() as f64, a);
        }
        self.value(x, sample)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        _: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        // What all products share is found once.
        let weigh = |i: usize| {
            (&self.0[i].0, (3.0 * dot(&self.0[i].0, x).powi(2) - self.0[i].1) / sample.len() as f64)
        };
        let rows: Vec<_> = sample.iter().map(weigh).collect();
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            product.fill(0.0);
            rows.iter().for_each(|&(a, weight)| add(product, weight * dot(a, vector), a));
            Ok(())
        }))
    }
}

fn main() -> Result<()> {
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(0);
    let measure = |_| {
        let a = TRUTH.map(|_| random.random_range(-1.0..1.0));
        (a, dot(&a, &TRUTH).powi(2) + random.random_range(-0.5..0.5))
    };
    let sum = PhaseRetrieval((0..100_000).map(measure).collect());

    // Near zero, the Hessian is negative definite.
    let start = vec![0.01; 4];
    println!("worst error of the derivatives: {:.0e}", check_derivatives(&sum, &start)?.worst());
    let solution = minimize(&sum, start, &Options::default())?;
    println!(
        "{} at {:.3?} after {:.1} passes",
        solution.report.status, solution.x, solution.report.work.passes
    );
    Ok(())
}
