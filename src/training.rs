//! One fit of a built-in problem to a resident data set.

use std::ops::ControlFlow;

use rand::SeedableRng;

use crate::auto::Demand;
use crate::core::Random;
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::data::find_class;
use crate::objective::{Definition, HeldOut, Objective, Site, Summary};
use crate::optim;
use crate::predictor::Shape;
use crate::resident::Place;
use crate::{
    Activation, DeviceInfo, FiniteSum, GpuCounts, Iteration, Method, Model, Options, Problem,
    Report, Resident, Result, Sample, Solution, Status,
};

/// The description of a fit, made by [`Resident::training`]. Every setting has a default.
#[derive(Clone)]
#[must_use = "nothing runs until `fit` is called"]
pub struct Training<'a> {
    pub(crate) resident: &'a Resident<'a>,
    problem: Problem,
    hidden: Vec<usize>,
    activation: Option<Activation>,
    pub(crate) validation: Option<Share>,
    penalty: Option<Strength>,
    intercept: bool,
    standardize: bool,
    pub(crate) options: Options,
    rows: Option<Sample>,
    start: Option<&'a Model>,
    /// Whether `start` is the result of a fit, and not a random point.
    pub(crate) starts_warm: bool,
}

#[derive(Clone, Copy)]
enum Strength {
    Lambda(f64),
    C(f64),
}

/// The rows to hold out for early stopping.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Given(f64),
    /// What suits the number of rows; none if they are few.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    Spare,
}

/// A fitted model, and how it came about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The model at the best point found.
    pub model: Model,
    /// How the run ended. Check its status: a model is returned even short of convergence.
    pub report: Report,
    /// The λ of the objective.
    pub lambda: f64,
    /// The device that did the work.
    pub device: DeviceInfo,
    /// How often the host waited for a GPU, the upload aside.
    pub round_trips: u64,
    /// What the fit asked of its GPUs, if it ran on any.
    pub gpu: Option<GpuCounts>,
    /// What a person should be told about this fit.
    pub notices: Vec<String>,
}

/// What an observer sees of a running fit.
pub struct Progress<'a> {
    iteration: &'a Iteration,
    x: &'a [f64],
    objective: &'a Objective<'a>,
    model: &'a dyn Fn(&[f64]) -> Model,
}

impl Progress<'_> {
    /// The state of the method.
    pub fn iteration(&self) -> &Iteration {
        self.iteration
    }

    /// The model at the current point.
    pub fn model(&self) -> Model {
        (self.model)(self.x)
    }

    /// F at the current point. Where the method has not evaluated it, this takes a pass, which is
    /// not counted.
    ///
    /// # Errors
    /// If the device fails.
    pub fn objective(&self) -> Result<f64> {
        let evaluate = || self.objective.value(self.x, &Sample::all(self.objective.terms()));
        self.iteration.objective.map_or_else(evaluate, Ok)
    }
}

pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Progress<'_>) -> ControlFlow<()>;

impl<'a> Training<'a> {
    pub(crate) fn new(resident: &'a Resident<'a>) -> Self {
        let binary = resident.data.labels().classes().len() <= 2;
        Self {
            resident,
            problem: if binary { Problem::Logistic } else { Problem::Softmax },
            hidden: vec![100],
            activation: None,
            validation: None,
            penalty: None,
            intercept: true,
            standardize: false,
            options: Options::default(),
            rows: None,
            start: None,
            starts_warm: false,
        }
    }

    /// The problem. By default, logistic for two classes and softmax for more.
    pub fn problem(self, problem: Problem) -> Self {
        Self { problem, ..self }
    }

    /// The hidden units of [`Problem::Mlp`]; 100 by default.
    pub fn hidden(self, hidden: usize) -> Self {
        self.hidden_layers(&[hidden])
    }

    /// The units in each hidden layer of [`Problem::Mlp`].
    pub fn hidden_layers(self, units: &[usize]) -> Self {
        Self { hidden: units.into(), ..self }
    }

    /// The activation of a network. By default, sigmoid for one hidden layer and relu for more.
    pub fn activation(self, activation: Activation) -> Self {
        Self { activation: Some(activation), ..self }
    }

    /// Stops early: this share of the rows is held out, the fit ends with [`Status::EarlyStop`] once
    /// their loss has ceased to fall, and the model is the one under which it was least.
    pub fn validation_fraction(self, fraction: f64) -> Self {
        Self { validation: Some(Share::Given(fraction)), ..self }
    }

    /// The λ of the penalty λ‖x‖². By default, 1/n for logistic and softmax and 0 for the others,
    /// where n is the total weight of the rows.
    pub fn lambda(self, lambda: f64) -> Self {
        Self { penalty: Some(Strength::Lambda(lambda)), ..self }
    }

    /// Sets λ = 1/(2Cn) from the C of LIBLINEAR and scikit-learn, which may be infinite.
    pub fn c(self, c: f64) -> Self {
        Self { penalty: Some(Strength::C(c)), ..self }
    }

    /// Whether a linear problem has an unpenalised intercept; it has by default. A network always
    /// has biases.
    pub fn intercept(self, intercept: bool) -> Self {
        Self { intercept, ..self }
    }

    /// Whether to fit to features of unit variance, centred if there is an intercept. The penalty
    /// then acts on their weights. The data are not touched, and the model takes them as they are.
    pub fn standardize(self, standardize: bool) -> Self {
        Self { standardize, ..self }
    }

    /// The method and its limits.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Fits to these rows only.
    pub fn rows(self, rows: Sample) -> Self {
        Self { rows: Some(rows), ..self }
    }

    /// Starts from a model of the same problem, features and classes. By default a linear problem
    /// starts from zero, and a network from seeded random weights.
    pub fn start(self, model: &'a Model) -> Self {
        Self { start: Some(model), starts_warm: true, ..self }
    }

    /// Runs the fit.
    ///
    /// # Errors
    /// If the settings do not suit the data, or the device fails.
    pub fn fit(&self) -> Result<Fit> {
        self.fit_observed(|_| ControlFlow::Continue(()))
    }

    /// As [`Self::fit`], with an observer that sees each iteration and can stop the run. Its time is
    /// off the clock.
    ///
    /// # Errors
    /// As [`Self::fit`].
    pub fn fit_observed(
        &self,
        mut observer: impl FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Fit> {
        let (mut fit, failure) =
            self.at_best_place(1, |place| self.fit_at(place, &Alone, &mut observer))?;
        fit.notices.extend(failure.map(|cause| format!("the fit ran on the CPU because {cause}")));
        Ok(fit)
    }

    /// Runs a job of about so many `fits` on the GPU that `auto` prefers for it, if any. If that GPU
    /// fails, the job runs again at home, and the failure is returned too.
    pub(crate) fn at_best_place<T>(
        &self,
        fits: usize,
        mut job: impl FnMut(&Place<'_>) -> Result<T>,
    ) -> Result<(T, Option<String>)> {
        let matrix = self.resident.data.features();
        let rows = self.rows.as_ref().map_or(matrix.rows(), Sample::len);
        let entries = matrix.values().len() as f64 / matrix.rows() as f64;
        let entries = matrix.is_sparse().then_some(entries);
        let demand = Demand::of_fit(&self.shape()?, rows, entries, &self.options);
        let failure = match self.resident.offloaded(&demand.times(fits as f64)) {
            Ok(None) => None,
            Err(error) => Some(error.to_string()),
            Ok(Some(gpu)) => match job(&gpu) {
                Err(error) if error.is_gpu_failure() => Some(error.to_string()),
                result => return Ok((result?, None)),
            },
        };
        Ok((job(&self.resident.home)?, failure))
    }

    pub(crate) fn shape(&self) -> Result<Shape> {
        let data = self.resident.data;
        let (features, classes) = (data.features().columns(), data.labels().classes().len());
        let shape = Shape::new(self.problem, features, classes, &self.hidden)?;
        Ok(self.activation.into_iter().fold(shape, Shape::with_activation))
    }

    pub(crate) fn chosen_rows(&self) -> Result<Sample> {
        let data = self.resident.data;
        let rows = self.rows.clone().unwrap_or(Sample::all(data.features().rows()));
        data.check_rows(&rows).map(|()| rows)
    }

    pub(crate) fn fit_at(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let objective = self.objective(place, group)?;
        let (model, Solution { report, .. }) =
            self.solve(&objective, self.start_point(&objective)?, observer)?;
        let gpu = objective.gpu_counts();
        Ok(Fit {
            model,
            notices: place
                .notice
                .clone()
                .into_iter()
                .chain(self.notice(&objective, &report))
                .collect(),
            report,
            lambda: objective.penalty.lambda,
            device: place.info.clone(),
            round_trips: gpu.map_or(0, |counts| counts.round_trips),
            gpu,
        })
    }

    pub(crate) fn solve(
        &self,
        objective: &Objective<'_>,
        start: Vec<f64>,
        observer: Observer<'_>,
    ) -> Result<(Model, Solution)> {
        let (data, shape) = (self.resident.data, self.shape()?);
        let model = |x: &[f64]| {
            let classes = data.labels().classes().to_vec();
            Model::new(shape.clone(), classes, data.schema.clone(), objective.to_model(x))
        };
        let solution =
            optim::run(objective, Some(objective), start, &self.options, &mut |iteration, x| {
                observer(&Progress { iteration, x, objective, model: &model })
            })?;
        Ok((model(&solution.x), solution))
    }

    pub(crate) fn objective<'b>(
        &'b self,
        place: &'b Place<'_>,
        group: &'b dyn Group,
    ) -> Result<Objective<'b>> {
        let Resident { data, conditioning, ranges, device, .. } = self.resident;
        let (shape, rows) = (self.shape()?, group.agree(self.chosen_rows())?);
        let (held_out, rows) = self.hold_out(rows, group)?;
        let summary = Summary::new(data, &rows, conditioning, ranges, group)?;
        let weight = summary.total_weight();
        ensure!(summary.rows > 0, "there are no rows to fit");
        ensure!(weight > 1e-15, "the row weights are all zero, or next to it");
        ensure!(
            shape.classes == 0
                || summary.class_weights.iter().filter(|&&weight| weight > 0.0).count() >= 2,
            "the rows to fit have only one class of nonzero weight; at least 2 are needed"
        );
        let definition = Definition {
            shape,
            lambda: self.lambda_for(weight)?,
            intercept: self.intercept || self.problem.is_network(),
            starts_warm: self.starts_warm,
            standardize: self.standardize,
        };
        let site =
            Site { data, conditioning, store: &*place.store, group, workers: device.workers };
        let mut objective = Objective::new(site, rows, summary, definition)?;
        objective.held_out = held_out;
        Ok(objective)
    }

    /// Any rows for early stopping, and those that are left to fit.
    fn hold_out<'b>(
        &self,
        rows: Sample,
        group: &'b dyn Group,
    ) -> Result<(Option<HeldOut<'b>>, Sample)> {
        let fraction = match self.validation {
            None => None,
            Some(Share::Given(fraction)) => Some(fraction),
            Some(Share::Spare) => HeldOut::spare_share(&rows, group)?,
        };
        let Some(fraction) = fraction else { return Ok((None, rows)) };
        match HeldOut::split(self.resident.data, &rows, fraction, self.options.seed, group)? {
            Some((held_out, rest)) => Ok((Some(held_out), rest)),
            None => {
                ensure!(
                    matches!(self.validation, Some(Share::Spare)),
                    "a validation fraction of {fraction} leaves no rows to validate on"
                );
                Ok((None, rows))
            }
        }
    }

    fn lambda_for(&self, total_weight: f64) -> Result<f64> {
        let lambda = match self.penalty {
            None if self.problem.is_convex() => 1.0 / total_weight,
            None => 0.0,
            Some(Strength::Lambda(lambda)) => lambda,
            Some(Strength::C(c)) => {
                ensure!(c > 0.0, "C must be above 0, not {c}");
                0.5 / (c * total_weight)
            }
        };
        check_lambda(lambda).map(|()| lambda)
    }

    pub(crate) fn start_point(&self, objective: &Objective<'_>) -> Result<Vec<f64>> {
        let shape = &objective.shape;
        let mut x = match self.start {
            Some(model) => {
                let model = model.aligned(&self.resident.data.schema)?;
                self.check_start(&model)
                    .map(|()| objective.point_of(model.parameters().to_vec()))?
            }
            None if self.problem.is_network() => match self.options.method {
                Method::Astr | Method::Adam => optim::network_start(objective, &self.options),
                _ => shape.random_point(&mut Random::seed_from_u64(self.options.seed)),
            },
            None => vec![0.0; shape.dimension()],
        };
        objective.settle_absent(&mut x);
        Ok(x)
    }

    fn check_start(&self, model: &Model) -> Result<()> {
        let shape = self.shape()?;
        ensure!(
            *model.shape() == shape,
            "the starting model is {}, but this fit is {shape}",
            model.shape()
        );
        let classes = self.resident.data.labels().classes();
        ensure!(
            (0..classes.len()).all(|k| find_class(model.classes(), &classes[k]) == Some(k)),
            "the starting model has the classes {:?}, but the data have {classes:?}",
            model.classes()
        );
        Ok(())
    }

    fn notice(&self, objective: &Objective<'_>, report: &Report) -> Option<String> {
        if found_nothing(objective, report) {
            return Some(
                "the fit is no better than a constant: the penalty may be too strong, or this \
                 model may find nothing in the features"
                    .into(),
            );
        }
        let unbounded = objective.penalty.lambda == 0.0 && report.status == Status::PrecisionLimit;
        // A row on the wrong side would add at least ln 2 times its share of the weight.
        let cause = match report.objective * objective.terms() as f64 {
            _ if !unbounded || !self.problem.is_convex() => return None,
            ..1e-3 => "the classes are separable, so without a penalty there is no minimum",
            _ => "without a penalty there may be no minimum, if a feature separates some rows",
        };
        Some(format!("{cause}: the loss falls as long as the weights grow; use a lambda above 0"))
    }
}

/// Whether a fit converged to a model that is no better than a constant.
fn found_nothing(objective: &Objective<'_>, report: &Report) -> bool {
    /// A gain of less than this share of the constant's loss is within ten default tolerances.
    const LEAST_GAIN: f64 = 1e-5;
    let is_no_better = |constant: f64| report.objective > (1.0 - LEAST_GAIN) * constant;
    report.status == Status::Converged && objective.loss_of_shares().is_some_and(is_no_better)
}

pub(crate) fn check_lambda(lambda: f64) -> Result<()> {
    ensure!((0.0..=1e100).contains(&lambda), "lambda must be from 0 to 1e100, not {lambda}");
    Ok(())
}
