//! The reference backend: serial, in f64, and short enough to check by eye.

mod term;
#[cfg(test)]
mod tests;

use term::{Input, Term, add_outer, bend, forward};

use super::descent::Square;
use super::{
    Arithmetic, Conditioning, Kernels, Losses, Products, Storage, Store, Survey, Weighted, triangle,
};
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, Dataset, FiniteSum, Result, Sample};

pub(crate) struct ReferenceStore<'a> {
    pub data: &'a Dataset<'a>,
    pub conditioning: Conditioning,
    pub storage: Storage,
}

impl Store for ReferenceStore<'_> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        let reference = || Box::new(Reference { store: self, shape: shape.clone() });
        Kernels {
            losses: reference(),
            products: reference(),
            arithmetic: Arithmetic::with(f64::EPSILON),
        }
    }
}

struct Reference<'a> {
    store: &'a ReferenceStore<'a>,
    shape: Shape,
}

impl Reference<'_> {
    fn input(&self, row: usize) -> Input {
        let ReferenceStore { data, conditioning, storage } = self.store;
        let entries = conditioning.entries(data.features(), row, *storage);
        entries.filter(|&(_, value)| value != 0.0).chain([(self.shape.features, 1.0)]).collect()
    }

    /// Each sampled term at `x`, with its weight.
    fn terms_at<'a>(
        &'a self,
        x: &'a [f64],
        sample: &'a Sample,
        kind: CurvatureKind,
    ) -> impl Iterator<Item = (f64, Term<'a>)> {
        let data = self.store.data;
        sample.iter().map(move |row| {
            let targets = match self.shape.has_loss_for_each_score() {
                true => (0..self.shape.outputs()).map(|k| data.target_of_score(row, k)).collect(),
                false => vec![data.target(row)],
            };
            let term = Term::new(&self.shape, x, self.input(row), &targets, data.offset(row), kind);
            (data.weight(row), term)
        })
    }

    fn weighted<'a>(&'a self, rows: &'a Weighted) -> impl Iterator<Item = (Input, &'a [f64])> {
        rows.rows.iter().map(|row| self.input(row)).zip(rows.coefficients.chunks(rows.per_row))
    }
}

impl FiniteSum for Reference<'_> {
    fn terms(&self) -> usize {
        self.store.data.features().rows()
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut vec![0.0; x.len()])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        gradient.fill(0.0);
        let mut value = 0.0;
        for (weight, term) in self.terms_at(x, sample, CurvatureKind::Hessian) {
            value += weight / sample.len() as f64 * term.loss;
            term.add_gradient(weight / sample.len() as f64, gradient);
        }
        Ok(value)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (x, sample) = (x.to_vec(), sample.clone());
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            product.fill(0.0);
            for (weight, term) in self.terms_at(&x, &sample, kind) {
                term.add_product(weight / sample.len() as f64, kind, vector, product);
            }
            Ok(())
        }))
    }
}

impl Losses for Reference<'_> {
    fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let mut sums = vec![0.0; Square::total(&self.shape)];
        for (at, (weight, term)) in self.terms_at(x, sample, CurvatureKind::GaussNewton).enumerate()
        {
            term.add_moments(weight, (seed, at), &mut sums);
        }
        Ok(sums)
    }

    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey> {
        let mut survey = Survey::default();
        for (weight, term) in self.terms_at(x, sample, kind) {
            survey.curvatures.extend(term.curvatures.iter().map(|a| weight * a));
            if !scales.is_empty() {
                survey.lengths.push(term.inputs[0].iter().map(|&(j, z)| scales[j] * z * z).sum());
            }
        }
        Ok(survey)
    }
}

impl Products for Reference<'_> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let stride = self.shape.stride();
        Ok(sample.iter().flat_map(|row| forward(layer, stride, &self.input(row))).collect())
    }

    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>> {
        let mut layer = vec![0.0; self.shape.first_layer()];
        for (mut input, coefficients) in self.weighted(rows) {
            input.iter_mut().filter(|_| squared).for_each(|(_, z)| *z *= *z);
            add_outer(&mut layer, 1.0, coefficients, &input);
        }
        Ok(layer)
    }

    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        let rows = rows.clone();
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            product.fill(0.0);
            for (input, curvatures) in self.weighted(&rows) {
                let change = forward(vector, self.shape.stride(), &input);
                add_outer(product, 1.0, &bend(curvatures, &change), &input);
            }
            Ok(())
        }))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        let mut sums = vec![0.0; triangle(columns.len() + 1) * rows.per_row];
        for (input, coefficients) in self.weighted(rows) {
            let chosen =
                |&(j, z): &(usize, f64)| Some((columns.binary_search(&(j as u32)).ok()?, z));
            let input =
                Input::from_iter(input.iter().filter_map(chosen).chain([(columns.len(), 1.0)]));
            for (at, &(i, a)) in input.iter().enumerate() {
                for &(j, b) in &input[..=at] {
                    let sums = &mut sums[(triangle(i) + j) * rows.per_row..];
                    sums.iter_mut().zip(coefficients).for_each(|(sum, c)| *sum += c * a * b);
                }
            }
        }
        Ok(sums)
    }
}
