//! Kernels that start fast and can turn precise.

use std::cell::Cell;

use super::CpuStore;
use crate::backend::Budget;
use crate::backend::Kernels;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

pub(super) struct Refinable<'a> {
    store: &'a CpuStore<'a>,
    fast: Box<dyn Kernels + 'a>,
    precise: Box<dyn Kernels + 'a>,
    refined: Cell<bool>,
}

impl<'a> Refinable<'a> {
    pub fn new(
        store: &'a CpuStore<'a>,
        fast: Box<dyn Kernels + 'a>,
        precise: Box<dyn Kernels + 'a>,
    ) -> Self {
        Self { store, fast, precise, refined: Cell::new(false) }
    }

    fn current(&self) -> &dyn Kernels {
        if self.refined.get() { &*self.precise } else { &*self.fast }
    }
}

impl FiniteSum for Refinable<'_> {
    fn terms(&self) -> usize {
        self.current().terms()
    }

    fn dimension(&self) -> usize {
        self.current().dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.current().value(x, sample)
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.current().gradient(x, sample, gradient)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        self.current().curvature(x, sample, kind)
    }
}

impl Kernels for Refinable<'_> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        self.current().hessian(x, sample, kind, budget)
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.current().diagonal(x, sample)
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.current().hidden_layer(x, sample)
    }

    fn epsilon(&self) -> f64 {
        self.current().epsilon()
    }

    fn refine(&self) -> bool {
        !self.refined.replace(true)
    }

    fn read(&self) -> Result<f64> {
        Ok(self.store.read())
    }
}
