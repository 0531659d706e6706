//! The objective of a built-in problem: a backend's losses, weighted and penalised, in the units
//! that the method works in. It is the same code for every backend.

mod bounds;
mod centred;
mod hessian;
mod kronecker;
mod summary;
mod units;

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

pub(crate) use summary::{Summary, moments};
use units::Units;

use crate::backend::{Conditioning, Kernels};
use crate::core::vector::{add_scaled, dot};
use crate::data::ColumnRange;
use crate::optim::metric::Metric;
use crate::optim::structure::{Family, HessianCosts, HessianRequest, Structured};
use crate::problem::{Problem, Shape};
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// What defines the objective, apart from the data.
pub(crate) struct Definition {
    pub shape: Shape,
    pub lambda: f64,
    pub intercept: bool,
    pub starts_warm: bool,
    /// The mean and deviation of each column, if the features are standardised.
    pub moments: Option<Vec<(f64, f64)>>,
}

pub(crate) struct Objective<'a> {
    kernels: Box<dyn Kernels + 'a>,
    /// For a problem of several units, logistic regression on the same rows.
    linear: Option<Box<dyn Kernels + 'a>>,
    shape: Shape,
    lambda: f64,
    intercept: bool,
    starts_warm: bool,
    summary: Summary,
    /// Turns the kernels' means over rows into means over weight.
    normaliser: f64,
    to_model: Units,
    to_device: Units,
    /// The largest absolute value of each column, on the device.
    magnitudes: Vec<f32>,
    /// The typical length of a row, in the method's units.
    row_norm: f64,
    feature_factor: OnceCell<Rc<kronecker::Inverse>>,
    scratch: RefCell<Vec<f64>>,
    /// `Some` along a path of λ, where each fit begins with the pass that the last one ended with.
    last_pass: Option<RefCell<Pass>>,
}

/// The kernels' value and gradient on all rows, at a point.
#[derive(Default)]
struct Pass {
    x: Vec<f64>,
    loss: f64,
    gradient: Vec<f64>,
}

impl<'a> Objective<'a> {
    /// `kernels` gives those of any problem on the training rows.
    pub fn new(
        kernels: impl Fn(Shape) -> Result<Box<dyn Kernels + 'a>>,
        definition: Definition,
        summary: Summary,
        conditioning: &Conditioning,
        ranges: &[ColumnRange],
    ) -> Result<Self> {
        let Definition { shape, lambda, intercept, starts_warm, moments } = definition;
        // The method sees feature j as (z − centre) / spread. An unpenalised intercept absorbs any
        // centre, so there the device's shift is kept.
        let free_bias = intercept && shape.problem != Problem::Mlp;
        let column = |j: usize| {
            let (shift, scale) = conditioning.column(j);
            let (shift, scale) = (conditioning.origins.of(j) + f64::from(shift), f64::from(scale));
            let (centre, spread) = match moments.as_ref().map(|moments| moments[j]) {
                Some((mean, deviation)) => (mean, if deviation > 0.0 { deviation } else { 1.0 }),
                None => (if free_bias { shift } else { 0.0 }, 1.0),
            };
            (if intercept { centre } else { 0.0 }, spread, shift, scale)
        };
        let to_model = Units::new(shape, intercept, |j| {
            let (centre, spread, ..) = column(j);
            (1.0 / spread, -centre / spread)
        });
        let to_device = Units::new(shape, intercept, |j| {
            let (centre, spread, shift, scale) = column(j);
            (1.0 / (spread * scale), (shift - centre) / spread)
        });
        let magnitudes = conditioning.magnitudes(ranges);
        let square = |j: usize| {
            let ((gain, offset), squares) = (to_device.column(j), &summary.squares);
            gain * gain * squares.mean_square(j) + offset * (2.0 * gain * squares.mean(j) + offset)
        };
        Ok(Self {
            kernels: kernels(shape)?,
            linear: (!shape.problem.is_binary()).then(|| kernels(shape.logistic())).transpose()?,
            starts_warm,
            shape,
            lambda,
            intercept,
            normaliser: summary.rows as f64 / summary.total_weight(),
            row_norm: (0..shape.features).map(square).sum::<f64>().max(0.0).sqrt(),
            summary,
            to_model,
            to_device,
            magnitudes,
            feature_factor: OnceCell::new(),
            scratch: RefCell::default(),
            last_pass: None,
        })
    }

    /// The parameters of the model at `x`, in the units of the input features.
    pub fn to_model(&self, x: &[f64]) -> Vec<f64> {
        let mut parameters = x.to_vec();
        self.to_model.push(&mut parameters);
        parameters
    }

    /// The point that stands for a model's parameters.
    pub fn point_of(&self, mut parameters: Vec<f64>) -> Vec<f64> {
        self.to_model.invert(&mut parameters);
        parameters
    }

    pub fn lambda(&self) -> f64 {
        self.lambda
    }

    /// Moves along a path of λ.
    pub fn set_lambda(&mut self, lambda: f64) {
        self.starts_warm |= self.last_pass.is_some();
        self.last_pass.get_or_insert_default();
        (self.lambda, self.feature_factor) = (lambda, OnceCell::new());
    }

    pub fn round_trips(&self) -> u64 {
        self.kernels.round_trips() + self.linear.as_ref().map_or(0, |linear| linear.round_trips())
    }

    /// Calls `task` with `x` in the device's units.
    fn on_device<T>(&self, x: &[f64], task: impl FnOnce(&[f64]) -> T) -> T {
        let mut mapped = self.scratch.borrow_mut();
        x.clone_into(&mut mapped);
        self.to_device.push(&mut mapped);
        task(&mapped)
    }

    /// Calls `task` with the part of `x` that is penalised, and zeros for the rest.
    fn on_penalised<T>(&self, x: &[f64], task: impl FnOnce(&[f64]) -> T) -> T {
        let mut part = self.scratch.borrow_mut();
        x.clone_into(&mut part);
        self.to_device.project(&mut part);
        if self.shape.problem != Problem::Mlp {
            part[self.shape.features..]
                .iter_mut()
                .step_by(self.shape.stride())
                .for_each(|b| *b = 0.0);
        }
        task(&part)
    }

    /// Turns a derivative of the kernels along `x` into that of the objective, and returns λ‖x‖².
    fn finish_derivative(&self, x: &[f64], derivative: &mut [f64]) -> f64 {
        self.to_device.pull(derivative);
        if self.normaliser != 1.0 {
            derivative.iter_mut().for_each(|element| *element *= self.normaliser);
        }
        if self.lambda == 0.0 {
            return 0.0;
        }
        self.on_penalised(x, |part| {
            add_scaled(derivative, 2.0 * self.lambda, part);
            self.lambda * dot(part, part)
        })
    }
}

impl FiniteSum for Objective<'_> {
    fn terms(&self) -> usize {
        self.summary.rows
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        let loss = self.on_device(x, |x| self.kernels.value(x, sample))?;
        Ok(self.normaliser * loss + self.lambda * self.on_penalised(x, |part| dot(part, part)))
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let last = self.last_pass.as_ref().filter(|_| sample.len() == self.terms());
        let loss = match last.map(RefCell::borrow_mut) {
            Some(last) if last.x == x => {
                gradient.copy_from_slice(&last.gradient);
                last.loss
            }
            last => {
                let loss = self.on_device(x, |x| self.kernels.gradient(x, sample, gradient))?;
                if let Some(mut last) = last {
                    *last = Pass { x: x.into(), loss, gradient: gradient.into() };
                }
                loss
            }
        };
        Ok(self.normaliser * loss + self.finish_derivative(x, gradient))
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let mut matrix = self.on_device(x, |x| self.kernels.curvature(x, sample, kind))?;
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.on_device(vector, |vector| matrix.multiply(vector, product))?;
            self.finish_derivative(vector, product);
            Ok(())
        }))
    }

    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        self.kernels.agree_to_stop(wish)
    }
}

impl Structured for Objective<'_> {
    fn family(&self) -> Family {
        match self.shape.problem {
            Problem::Mlp => Family::Network,
            problem if problem.is_convex() => Family::Convex,
            _ => Family::Nonconvex,
        }
    }

    fn hessian_costs(&self) -> Option<HessianCosts> {
        hessian::costs(self)
    }

    fn hessian(&self, x: &[f64], sample: &Sample, request: HessianRequest) -> Result<Vec<f64>> {
        hessian::explicit(self, x, sample, request)
    }

    fn penalty_curvature(&self) -> Vec<f64> {
        let mut diagonal = vec![2.0 * self.lambda; self.dimension()];
        if self.shape.problem != Problem::Mlp {
            diagonal[self.shape.features..]
                .iter_mut()
                .step_by(self.shape.stride())
                .for_each(|b| *b = 0.0);
        }
        diagonal
    }

    fn preconditioner(&self, x: &[f64], sample: &Sample) -> Result<Box<dyn Metric>> {
        Ok(match self.shape.problem {
            Problem::Mlp => Box::new(kronecker::factors(self, x, sample)?),
            _ => Box::new(centred::Centred::new(self, x, sample)?),
        })
    }

    fn known_value(&self, x: &[f64]) -> Option<f64> {
        // At zero, every class is equally likely in every row.
        x.iter().all(|&x| x == 0.0).then(|| match self.shape.problem {
            Problem::Nls => 0.25,
            _ => (self.shape.classes as f64).ln(),
        })
    }

    fn starts_warm(&self) -> bool {
        self.starts_warm
    }

    fn gap_bound(&self, value: f64, gradient: &[f64]) -> f64 {
        bounds::gap(self, value, gradient)
    }

    fn reach(&self, step: &[f64]) -> f64 {
        bounds::reach(self, step)
    }

    fn has_vanished(&self, value: f64) -> bool {
        self.lambda == 0.0 && value < 1e-12
    }

    fn epsilon(&self) -> f64 {
        self.kernels.epsilon()
    }

    fn refine(&self) -> bool {
        self.last_pass.as_ref().map(RefCell::take);
        self.kernels.refine()
    }
}
