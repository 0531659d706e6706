//! The reference backend: serial, in f64, and short enough to check by eye.

mod term;
#[cfg(test)]
mod tests;

use term::Term;

use super::{Conditioning, Kernels, Storage, Store};
use crate::backend::Budget;
use crate::problem::Shape;
use crate::{Curvature, CurvatureKind, Dataset, FiniteSum, Result, Sample};

pub(crate) struct ReferenceStore<'a> {
    pub data: &'a Dataset<'a>,
    pub conditioning: Conditioning,
    pub storage: Storage,
}

impl Store for ReferenceStore<'_> {
    fn kernels(&self, shape: Shape) -> Result<Box<dyn Kernels + '_>> {
        Ok(Box::new(Reference { store: self, shape }))
    }
}

struct Reference<'a> {
    store: &'a ReferenceStore<'a>,
    shape: Shape,
}

impl Reference<'_> {
    /// Each sampled term at `x`, with its share of the mean.
    fn terms_at<'a>(
        &'a self,
        x: &'a [f64],
        sample: &'a Sample,
    ) -> impl Iterator<Item = (f64, Term<'a>)> {
        let ReferenceStore { data, conditioning, storage } = self.store;
        sample.iter().map(move |row| {
            let entries = conditioning.entries(data.features(), row, *storage);
            let label = data.labels().indices()[row] as usize;
            (data.weight(row) / sample.len() as f64, Term::new(self.shape, x, entries, label))
        })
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
        Ok(self.terms_at(x, sample).map(|(share, term)| share * term.loss).sum())
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        gradient.fill(0.0);
        let mut value = 0.0;
        for (share, term) in self.terms_at(x, sample) {
            value += share * term.loss;
            term.add_gradient(share, gradient);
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
            for (share, term) in self.terms_at(&x, &sample) {
                term.add_product(share, kind, vector, product);
            }
            Ok(())
        }))
    }
}

impl Kernels for Reference<'_> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        _budget: Budget,
    ) -> Result<Vec<f64>> {
        let (dimension, stride) = (self.dimension(), self.shape.stride());
        let mut hessian = vec![0.0; dimension * dimension];
        for (share, term) in self.terms_at(x, sample) {
            for k in 0..self.shape.units {
                for l in 0..self.shape.units {
                    let weight = share * term.output_curvature(kind, k, l);
                    for &(i, a) in &term.input {
                        let row = &mut hessian[(k * stride + i) * dimension + l * stride..];
                        term.input.iter().for_each(|&(j, b)| row[j] += weight * a * b);
                    }
                }
            }
        }
        Ok(hessian)
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let mut diagonal = vec![0.0; self.dimension()];
        for (share, term) in self.terms_at(x, sample) {
            for (k, unit) in diagonal.chunks_mut(self.shape.stride()).enumerate() {
                let weight = share * term.output_curvature(CurvatureKind::GaussNewton, k, k);
                term.input.iter().for_each(|&(j, z)| unit[j] += weight * z * z);
            }
        }
        Ok(diagonal)
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        Ok(self.terms_at(x, sample).flat_map(|(_, term)| term.hidden).collect())
    }

    fn epsilon(&self) -> f64 {
        f64::EPSILON
    }
}
