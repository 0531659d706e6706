//! The objective of a built-in problem: a backend's losses, weighted, summed over the ranks and
//! penalised, in the coordinates that the method works in. It is the same code for every backend.
//!
//! A method needs only its [`FiniteSum`]. Three views give more to those who need it: `by_rows` to the
//! models of the Hessian, `precision` to the certificate, and `network` to the walk.

mod block;
mod constant;
mod coordinates;
mod held_out;
mod network;
mod on_card;
mod precision;
mod rows;
mod squares;
mod summary;
#[cfg(test)]
pub(crate) mod tests;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

pub(crate) use block::Block;
pub(crate) use constant::Constant;
pub(crate) use coordinates::Coordinates;
pub(crate) use held_out::HeldOut;
pub(crate) use network::Network;
use network::Scales;
pub(crate) use on_card::CardVectors;
use precision::Deferred;
pub(crate) use rows::Rows;
pub(crate) use summary::Summary;

use crate::backend::{Account, Arithmetic, Conditioning, Kernels, Store};
use crate::core::group::Group;
use crate::core::memo::Memo;
use crate::core::shard::Shard;
use crate::core::workers::Workers;
use crate::loss::Takes;
use crate::penalty::Penalty;
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, Dataset, FiniteSum, Result, Sample, Storage};

/// The intercept of a class that has no weight. Its probability is then below 1e-34.
const ABSENT_SCORE: f64 = -80.0;
/// In unpenalised regression, a gap is relative to F\* or this share of the best constant's F, whichever
/// is more.
const EXACT_FIT: f64 = 1e-12;
/// The same for a device that has only single precision.
const EXACT_IN_SINGLE: f64 = 1e-6;

/// This process's training rows, and where they are worked on.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub data: &'a Dataset<'a>,
    pub conditioning: &'a Conditioning,
    pub store: &'a dyn Store,
    /// Where the fit may go on in double precision.
    pub precise: Option<&'a dyn Store>,
    pub storage: Storage,
    pub group: &'a dyn Group,
    /// For what the host computes.
    pub workers: Workers,
    /// For any work on a GPU.
    pub account: Option<&'a Account>,
}

/// What defines the objective, apart from the data.
pub(crate) struct Definition {
    pub shape: Shape,
    pub penalty: Penalty,
    pub intercept: bool,
    pub standardize: bool,
    pub starts_warm: bool,
    pub stream: Option<Stream>,
}

/// Where the rows are one part of a stream.
#[derive(Clone, Copy)]
pub(crate) struct Stream {
    pub earlier_rows: usize,
    /// Those of this part, without any repeats that fill it up.
    pub own_rows: usize,
}

pub(crate) struct Objective<'a> {
    pub site: Site<'a>,
    pub shard: Shard<'a>,
    pub shape: Shape,
    pub penalty: Penalty,
    pub summary: Arc<Summary>,
    /// Whether the losses' Hessian is formed once, from all rows and in double precision, as it never
    /// changes. It is kept in the `memo`, which fits to other targets may share.
    pub is_direct: bool,
    pub memo: Arc<Memo>,
    /// What its steps leave for later ones, also in later fits of a path.
    pub notes: Memo,
    pub constant: Constant,
    pub to_device: Coordinates,
    /// Whether the start is the result of an earlier fit.
    pub starts_warm: bool,
    pub stream: Option<Stream>,
    /// `Some` for a network.
    scales: Option<Scales>,
    /// The strength of a network's [prior](Network::prior), which is no part of F.
    pub prior_strength: f64,
    /// For early stopping.
    pub held_out: Option<HeldOut<'a>>,
    pub to_model: Coordinates,
    fast: Kernels<'a>,
    precise: Option<Box<dyn Deferred + 'a>>,
    refined: Cell<bool>,
    /// Whether every rank can turn to double precision.
    has_reserve: Cell<bool>,
    /// The coarsest in use, as some ranks may have a GPU and others not.
    arithmetic: Cell<Arithmetic>,
    /// Turns the kernels' means over rows into means over weight.
    normaliser: f64,
    /// Rows visited for anything but values, gradients and products.
    visited: Cell<f64>,
    /// The last sample whose rows were measured, with their lengths.
    lengths: RefCell<(Sample, std::rc::Rc<[f64]>)>,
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
    pub fn new(
        site: Site<'a>,
        rows: Sample,
        summary: Arc<Summary>,
        definition: Definition,
    ) -> Result<Self> {
        let Definition { shape, penalty, intercept, standardize, starts_warm, stream } = definition;
        let moments = standardize.then(|| summary.moments(&site, &rows)).transpose()?;
        // The method sees feature j as (z − centre) / spread. An unpenalised intercept absorbs any
        // centre, so there the device's shift is kept.
        let column = |j: usize| {
            let (shift, scale) = site.conditioning.column(j);
            let origin = site.data.features().origins().of(j);
            let (shift, scale) = (origin + f64::from(shift), f64::from(scale));
            let (centre, spread) = match moments.as_ref().map(|moments| moments[j]) {
                Some((mean, deviation)) => (mean, if deviation > 0.0 { deviation } else { 1.0 }),
                None => (if shape.penalises_biases() { 0.0 } else { shift }, 1.0),
            };
            (if intercept { centre } else { 0.0 }, spread, shift, scale)
        };
        // Under a rough penalty, it is not the mean of a column's weights that is zero at the optimum.
        let centred = shape.ignores_mean_score() && penalty.is_smooth();
        let identity = Coordinates::identity(shape.features, shape.units(), intercept, centred);
        let (mut to_model, mut to_device) = (identity.clone(), identity);
        let has_origins = !site.data.features().origins().is_empty();
        if standardize || has_origins || !site.conditioning.is_identity() {
            to_model = to_model.with(shape.features, |j| {
                let (centre, spread, ..) = column(j);
                (1.0 / spread, -centre / spread)
            });
            to_device = to_device.with(shape.features, |j| {
                let (centre, spread, shift, scale) = column(j);
                (1.0 / (spread * scale), (shift - centre) / spread)
            });
        }
        let mut objective = Self {
            site,
            constant: Constant::new(
                (site.data, 0),
                (&rows, summary.total_weight()),
                shape.loss(),
                site.group,
            )?,
            shard: Shard::new(site.group, rows)?,
            penalty: penalty.with_scales(|j| column(j).1),
            normaliser: summary.rows as f64 / summary.total_weight(),
            summary,
            is_direct: false,
            memo: Arc::default(),
            notes: Memo::default(),
            to_device,
            starts_warm,
            stream,
            scales: None,
            prior_strength: 0.0,
            held_out: None,
            to_model,
            fast: site.store.kernels(&shape),
            precise: site.precise.map(|store| precision::defer(store, shape.clone())),
            shape,
            refined: Cell::new(false),
            has_reserve: Cell::default(),
            arithmetic: Cell::default(),
            visited: Cell::default(),
            lengths: (Sample::all(0), [].into()).into(),
            scratch: RefCell::default(),
            last_pass: None,
        };
        site.account.inspect(|account| objective.fast.losses.charge(account));
        objective.scales = Scales::of(&objective)?;
        objective.precision().agree()?;
        objective.precision().suit_targets().map(|()| objective)
    }

    /// The parameters of the model at `x`, in the units of the input features.
    pub fn to_model(&self, x: &[f64]) -> Vec<f64> {
        let mut parameters = x.to_vec();
        self.to_model.push(&mut parameters);
        self.penalty.snap(&mut parameters);
        parameters
    }

    /// The point that stands for a model's parameters.
    pub fn point_of(&self, mut parameters: Vec<f64>) -> Vec<f64> {
        self.to_model.unpush(&mut parameters);
        self.to_model.project(&mut parameters);
        parameters
    }

    /// Whether a unit scores a class that has no weight among the rows, and a free intercept. F then
    /// falls for ever as that intercept does, so there is nothing to fit.
    pub fn is_absent(&self, unit: usize) -> bool {
        self.shape.ignores_mean_score()
            && self.to_device.intercept
            && self.summary.class_weights[unit] == 0.0
    }

    /// Where a linear problem starts: at zero, or for real targets at the best constant.
    pub fn cold_start(&self) -> Vec<f64> {
        let mut x = vec![0.0; self.dimension()];
        x[self.shape.features] = if self.to_device.intercept { self.constant.score } else { 0.0 };
        x
    }

    /// The least F\* that a gap is relative to. Regression can fit exactly, and then only rounding
    /// errors are left of F.
    pub fn least_scale(&self) -> f64 {
        let Constant { loss, curvature, given_square, .. } = self.constant;
        let share = if self.precision().is_stuck_in_single() { EXACT_IN_SINGLE } else { EXACT_FIT };
        // A hinge can fit exactly too. Its constant's loss is at most 1.
        let loss =
            if self.shape.loss().facts().takes == Takes::OneAgainstRest { 1.0 } else { loss };
        share
            * (1e-8 * curvature * given_square).max(if self.penalty.has_strength() {
                0.0
            } else {
                loss
            })
    }

    /// Moves the units of absent classes to where they no longer matter.
    pub fn settle_absent(&self, x: &mut [f64]) {
        let units = x.chunks_mut(self.shape.stride()).take(self.shape.units()).enumerate();
        for (_, unit) in units.filter(|&(unit, _)| self.is_absent(unit)) {
            unit.fill(0.0);
            unit[self.shape.features] = ABSENT_SCORE;
        }
    }

    /// Moves along a path of λ and λ₁. If any λ₁ is above 0, the first must be.
    pub fn set_strengths(&mut self, strengths: [f64; 2]) {
        self.starts_warm |= self.last_pass.is_some();
        self.last_pass.get_or_insert_default();
        self.penalty.set_strengths(strengths);
    }

    /// Whether it serves a path of fits.
    pub fn is_on_path(&self) -> bool {
        self.last_pass.is_some()
    }

    /// F(x), if it is known without a pass: under a constant, a row's loss depends on its class alone.
    pub fn known_value(&self, x: &[f64]) -> Option<f64> {
        let scores = self.on_device(x, |x| self.shape.last().scores_if_constant(x))?;
        Some(self.loss_of_scores(&scores)? + self.penalty.value(x))
    }

    /// The mean loss of a model that ignores the features, and predicts the classes' shares.
    pub fn loss_of_shares(&self) -> Option<f64> {
        let weights = &self.summary.class_weights;
        let logarithm = |weight: &f64| weight.max(f64::MIN_POSITIVE).ln();
        match Vec::from_iter(weights.iter().map(logarithm))[..] {
            _ if self.shape.loss().facts().takes == Takes::OneAgainstRest => {
                let share =
                    weights[self.shape.loss().parameter as usize] / self.summary.total_weight();
                self.loss_of_scores(&[2.0 * share - 1.0])
            }
            [first, last] if self.shape.outputs() == 1 => self.loss_of_scores(&[last - first]),
            ref scores => self.loss_of_scores(scores),
        }
    }

    /// The mean loss if all rows have these scores, where that depends on their classes alone.
    fn loss_of_scores(&self, scores: &[f64]) -> Option<f64> {
        let (loss, weights) = (self.shape.loss(), &self.summary.class_weights);
        let at = |class: usize| {
            let (mut scores, mut curvatures) = (scores.to_vec(), vec![0.0; scores.len()]);
            loss.row(&mut scores, class as f64, CurvatureKind::Hessian, &mut curvatures)
        };
        let is_known = !self.summary.has_offsets && !self.shape.has_loss_for_each_score();
        (self.shape.classes > 0 && is_known).then_some(())?;
        // The classes may be thousands, so their losses are told from those of one or two.
        let own = match loss.facts().takes {
            Takes::OneAgainstRest => loss.parameter as usize,
            _ => (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0),
        };
        let (of_own, of_other) = (at(own), at(usize::from(own == 0)));
        let of_class = |class: usize| match self.shape.is_softmax() {
            true => of_own + (scores[own] - scores[class]),
            false if class == own => of_own,
            false => of_other,
        };
        let total: f64 =
            weights.iter().enumerate().map(|(class, weight)| weight * of_class(class)).sum();
        Some(total / self.summary.total_weight())
    }

    /// A typical curvature of a row's loss at the start, from which the method's damping is scaled.
    pub fn nominal_curvature(&self) -> f64 {
        self.shape.loss().facts().curvature_bound.unwrap_or(self.constant.curvature)
    }

    /// The sum of a number over the processes.
    pub fn total(&self, number: f64) -> Result<f64> {
        self.shard.sum(&[], 1.0, &mut [], |_| Ok(number))
    }

    /// Counts rows, of all processes together, among those that were visited.
    pub fn visit(&self, rows: f64) {
        self.visited.update(|earlier| earlier + rows);
    }

    /// Rows visited so far to form matrices and bounds.
    pub fn visited(&self) -> f64 {
        self.visited.get()
    }

    fn kernels(&self) -> &Kernels<'_> {
        let precise = self.precise.as_ref().filter(|_| self.refined.get());
        precise.map_or(&self.fast, |precise| precise.kernels())
    }

    /// Calls `task` with `x` in the device's coordinates.
    fn on_device<T>(&self, x: &[f64], task: impl FnOnce(&[f64]) -> T) -> T {
        if self.to_device.keeps(x) {
            return task(x);
        }
        let mut mapped = self.scratch.borrow_mut();
        x.clone_into(&mut mapped);
        self.to_device.push(&mut mapped);
        task(&mapped)
    }

    /// Turns a derivative of the kernels along `x` into that of the objective.
    fn finish(&self, x: &[f64], factor: f64, derivative: &mut [f64]) {
        self.to_device.pull(derivative);
        if factor != 1.0 {
            derivative.iter_mut().for_each(|element| *element *= factor);
        }
        self.penalty.add_gradient(x, derivative);
    }

    /// Turns a matrix of the kernels into that of the objective.
    fn finish_matrix<'b>(
        &'b self,
        mut matrix: Box<dyn Curvature + 'b>,
        factor: f64,
    ) -> Box<dyn Curvature + 'b> {
        Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.on_device(vector, |vector| matrix.multiply(vector, product))?;
            self.finish(vector, factor, product);
            Ok(())
        })
    }
}

impl FiniteSum for Objective<'_> {
    fn terms(&self) -> usize {
        self.shard.terms
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        let local = |part: &Sample, _: &mut [f64]| {
            self.on_device(x, |x| self.kernels().losses.value(x, part))
        };
        Ok(self.normaliser * self.shard.mean(x, sample, &mut [], local)? + self.penalty.value(x))
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let last = self.last_pass.as_ref().filter(|_| sample.len() == self.terms());
        let loss = match last.map(RefCell::borrow_mut) {
            Some(last) if last.x == x => {
                gradient.copy_from_slice(&last.gradient);
                last.loss
            }
            last => {
                let loss = self.shard.mean(x, sample, gradient, |part, out| {
                    self.on_device(x, |x| self.kernels().losses.gradient(x, part, out))
                })?;
                if let Some(mut last) = last {
                    *last = Pass { x: x.into(), loss, gradient: gradient.into() };
                }
                loss
            }
        };
        self.finish(x, self.normaliser, gradient);
        Ok(self.normaliser * loss + self.penalty.value(x))
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let local =
            |part: &Sample| self.on_device(x, |x| self.kernels().losses.curvature(x, part, kind));
        Ok(self.finish_matrix(self.shard.matrix(sample, local)?, self.normaliser))
    }

    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        self.shard.any(wish)
    }
}
