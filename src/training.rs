//! One fit of a built-in problem to a resident data set.

mod condensed;
mod condensing;
mod course;
mod ending;
mod held_out;
mod loss_check;
mod network;
mod notices;
mod one_against_rest;
mod path;
mod penalties;
mod placing;
mod scoring;
mod screening;
mod table;
mod tasks;
mod together;

use std::ops::ControlFlow;
use std::sync::Arc;

use self::condensed::Condensed;
use self::network::NetworkSettings;
#[cfg(feature = "cli")]
pub(crate) use self::network::Stopping;
use self::penalties::Penalties;
pub use self::penalties::Strengths;
pub use self::tasks::{Outcome, Task};
pub(crate) use self::together::Needs;
use crate::backend::{Account, Activity};
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::core::memo::Memo;
use crate::data::find_class;
use crate::loss::Loss;
use crate::objective::{Definition, Objective, Site, Summary};
use crate::optim::{self, Aim};
use crate::predictor::Shape;
use crate::resident::Place;
use crate::{
    Coefficient, CustomLoss, Device, DeviceInfo, FiniteSum, GpuCounts, GpuTimes, Iteration, Model,
    Options, Problem, Report, Resident, Result, Sample, Solution, Statistics,
};

/// The description of a fit, made by [`Resident::training`]. Every setting has a default.
#[derive(Clone)]
#[must_use = "nothing runs until `fit` is called"]
pub struct Training<'a> {
    pub(crate) resident: &'a Resident<'a>,
    problem: Problem,
    pub(crate) network: NetworkSettings<'a>,
    power: f64,
    custom: Option<CustomLoss>,
    /// The class to fit against the rest, while each is fitted in turn.
    class: Option<usize>,
    pub(crate) penalties: Penalties,
    summary: bool,
    robust: bool,
    intercept: bool,
    standardize: bool,
    pub(crate) options: Options,
    rows: Option<Sample>,
    start: Option<&'a Model>,
    /// Whether `start` is the result of a fit, and not a random point.
    pub(crate) starts_warm: bool,
    /// The fits of a path are not polished. Its strong penalties are meant to leave a constant, so there is
    /// no notice of that either.
    is_on_path: bool,
    /// What it shares with fits of the same rows to other targets.
    memo: Option<Arc<Memo>>,
    /// Its rows, if they were condensed together with those of other fits.
    pub(crate) condensed: Option<Arc<Condensed>>,
    /// That of the job which it is a part of, once that has begun.
    pub(crate) account: Option<Account>,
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
    /// Its λ₁.
    pub l1: f64,
    /// The table that [`Training::summary`] asks for; else empty.
    pub coefficients: Vec<Coefficient>,
    /// The deviance and the other figures under that table, if the model is linear and its loss a likelihood.
    pub statistics: Option<Statistics>,
    /// The device that did the work.
    pub device: DeviceInfo,
    /// How often the host waited for a GPU, the upload aside.
    pub round_trips: u64,
    /// What the fit asked of its GPUs, if it ran on any. On a path, the earlier fits count too.
    pub gpu: Option<GpuCounts>,
    /// The host's part in that.
    pub gpu_times: Option<GpuTimes>,
    /// What a person should be told about this fit.
    pub notices: Vec<String>,
}

/// What an observer sees of a running fit.
pub struct Progress<'a> {
    iteration: &'a Iteration,
    objective: &'a dyn Fn() -> Result<f64>,
    model: &'a dyn Fn() -> Model,
}

impl Progress<'_> {
    /// The state of the method.
    pub fn iteration(&self) -> &Iteration {
        self.iteration
    }

    /// The model at the current point.
    pub fn model(&self) -> Model {
        (self.model)()
    }

    /// F at the current point. Where the method has not evaluated it, this takes a pass, which is
    /// not counted.
    ///
    /// # Errors
    /// If the device fails.
    pub fn objective(&self) -> Result<f64> {
        self.iteration.objective.map_or_else(self.objective, Ok)
    }
}

pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Progress<'_>) -> ControlFlow<()>;

impl<'a> Training<'a> {
    pub(crate) fn new(resident: &'a Resident<'a>) -> Self {
        Self {
            resident,
            problem: Problem::default_for(resident.data.labels().classes().len()),
            network: NetworkSettings::default(),
            power: Loss::DEFAULT_POWER,
            custom: None,
            class: None,
            penalties: Penalties::default(),
            summary: false,
            robust: false,
            intercept: true,
            standardize: false,
            options: Options::default(),
            rows: None,
            start: None,
            starts_warm: false,
            is_on_path: false,
            memo: None,
            condensed: None,
            account: None,
        }
    }

    /// The problem. By default, logistic for two classes, softmax for more, and linear for real targets.
    pub fn problem(self, problem: Problem) -> Self {
        Self { problem, ..self }
    }

    /// The power of [`Problem::Tweedie`]: 0, or from 1 to 2. It is 1.5 by default.
    pub fn power(self, power: f64) -> Self {
        Self { power, ..self }
    }

    /// Fits real targets with a loss of your own: by a linear model, or by a [network](Self::network).
    pub fn loss(self, loss: CustomLoss) -> Self {
        Self { problem: Problem::Custom, custom: Some(loss), ..self }
    }

    /// Whether to give [`Fit::coefficients`]. The fit then ends on the CPU, in double precision and at
    /// the limit of rounding. Only an unpenalised likelihood has standard errors.
    pub fn summary(self, summary: bool) -> Self {
        Self { summary, ..self }
    }

    /// Whether a summary has sandwich standard errors (HC0), which hold though the model's variance is wrong. Data
    /// with [clusters](crate::Dataset::with_clusters) always get those, by cluster.
    pub fn robust(self, robust: bool) -> Self {
        Self { robust, ..self }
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

    /// Starts from a model of the same problem, features and classes. By default a classifier
    /// starts from zero, a regression from the best constant, and a network from seeded random weights.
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

    /// That of the fit at hand, which may be for one class.
    pub(crate) fn shape(&self) -> Result<Shape> {
        let shape = self.whole_shape()?;
        Ok(self.class.map_or_else(|| shape.clone(), |class| shape.of_class(class)))
    }

    fn whole_shape(&self) -> Result<Shape> {
        let data = self.resident.data;
        let (features, classes) = (data.features().columns(), data.labels().classes().len());
        let targets = data.target_columns().count().max(1);
        let shape = self.network.shape(self.problem, features, (classes, targets))?;
        ensure!(
            data.offsets().is_none() || shape.outputs() == 1 || classes == 0,
            "an offset needs one score for a row, but {shape} has one for each class{}",
            if classes == 2 { "; the problem logistic has one" } else { "" }
        );
        Ok(match (self.problem, self.custom) {
            (Problem::Tweedie, _) => shape.with_loss(Loss::tweedie(self.power)?),
            (Problem::Custom, Some(loss)) => shape.with_loss(Loss::custom(loss)?),
            (Problem::Custom, None) => {
                return Err(crate::Error::Invalid("the problem custom needs a loss".into()));
            }
            _ => shape,
        })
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
        Ok(self.fit_in_turn(&[None], place, group, observer)?.remove(0))
    }

    fn describe(
        &self,
        (objective, place): (&Objective<'_>, &Place<'_>),
        solution: &Solution,
    ) -> Result<Fit> {
        let mut notices = Vec::from_iter(place.notice.clone());
        notices.extend(notices::of_precision(objective, solution)?);
        if self.class.is_none() {
            notices.extend(notices::of_solution(objective, solution, self.is_on_path)?);
        }
        let [lambda, l1] = objective.penalty.strengths();
        let fit = Fit {
            model: self.model(objective, &solution.x),
            report: solution.report.clone(),
            lambda,
            l1,
            coefficients: Vec::new(),
            statistics: None,
            device: place.info.clone(),
            round_trips: 0,
            gpu: None,
            gpu_times: None,
            notices,
        };
        Ok(self.with_totals(fit))
    }

    /// The same training, with an account if it had none. All that it and its clones do from now on counts
    /// as one job.
    pub(crate) fn as_job(&self) -> Self {
        Self { account: Some(self.account.clone().unwrap_or_default()), ..self.clone() }
    }

    /// Does something that counts in none of the job's times, such as an upload.
    pub(crate) fn preparing<T>(&self, task: impl FnOnce() -> T) -> T {
        let _span = self.account.as_ref().map(|account| account.ledger.begin(Activity::Preparing));
        task()
    }

    /// Gives a fit the counts and times of the job so far.
    fn with_totals(&self, fit: Fit) -> Fit {
        let (gpu, gpu_times) =
            self.account.as_ref().and_then(|account| account.ledger.totals()).unzip();
        Fit { round_trips: gpu.map_or(0, |counts| counts.round_trips), gpu, gpu_times, ..fit }
    }

    fn model(&self, objective: &Objective<'_>, x: &[f64]) -> Model {
        let (data, parameters) = (self.resident.data, objective.to_model(x));
        if self.class.is_some() {
            // Only the weights of one class's fit are used, and there may be thousands of such fits.
            return Model::new(objective.shape.clone(), Vec::new(), Default::default(), parameters);
        }
        Model::new(
            objective.shape.clone(),
            data.labels().classes().into(),
            data.schema.clone(),
            parameters,
        )
    }

    /// Runs the method.
    fn run(
        &self,
        objective: &Objective<'_>,
        start: (Vec<f64>, Aim),
        observer: Observer<'_>,
    ) -> Result<Solution> {
        let settings = (&self.options, self.network.checkpoint);
        optim::run_or_resume(objective, Some(objective), start, settings, &mut |iteration, x| {
            let value = || objective.value(x, &Sample::all(objective.terms()));
            observer(&Progress {
                iteration,
                objective: &value,
                model: &|| self.model(objective, x),
            })
        })
    }

    pub(crate) fn objective<'b>(
        &'b self,
        place: &'b Place<'_>,
        group: &'b dyn Group,
    ) -> Result<Objective<'b>> {
        let Resident { data, conditioning, ranges, device, .. } = self.resident;
        let (shape, rows) = (self.shape()?, group.agree(self.chosen_rows())?);
        if let Some(domain) = shape.loss().facts().takes.domain() {
            group.agree(data.check_targets(domain))?;
        }
        let (held_out, rows) = self.hold_out(rows, group)?;
        let memo = self.memo.clone().unwrap_or_default();
        let summary =
            memo.get(|_| true, || Summary::new(data, &rows, conditioning, ranges, group))?;
        let weight = summary.total_weight();
        ensure!(summary.rows > 0, "there are no rows to fit");
        ensure!(weight > 1e-15, "the row weights are all zero, or next to it");
        let stream = self.network.stream;
        ensure!(
            shape.classes == 0
                || stream.is_some()
                || summary.class_weights.iter().filter(|&&weight| weight > 0.0).count() >= 2,
            "the rows to fit have only one class of nonzero weight; at least 2 are needed"
        );
        let definition = Definition {
            penalty: self.penalties.for_fit(&shape, weight)?,
            intercept: self.intercept || shape.penalises_biases(),
            shape,
            starts_warm: self.starts_warm,
            standardize: self.standardize,
            stream,
        };
        let (store, precise) = (&*place.store, self.resident.precise.as_deref());
        let Device { storage, workers, .. } = *device;
        let account = self.account.as_ref();
        let site = Site { data, conditioning, store, precise, storage, group, workers, account };
        let mut objective = Objective::new(site, rows, summary, definition)?;
        ensure!(
            !objective.constant.is_adrift || stream.is_some() || !objective.to_device.intercept,
            "the targets are all 0, so there is no minimum: the loss falls as long as the intercept does"
        );
        (objective.held_out, objective.memo) = (held_out, memo);
        objective.prior_strength = self.network.prior_strength;
        Ok(objective)
    }

    pub(crate) fn start_point(&self, objective: &Objective<'_>) -> Result<Vec<f64>> {
        let shape = &objective.shape;
        let mut x = match (self.start, objective.network()) {
            (Some(model), _) => {
                let model = model.aligned(&self.resident.data.schema)?;
                self.check_start(&model)?;
                let own = &model.parameters()[self.class.unwrap_or(0) * shape.dimension()..];
                objective.point_of(own[..shape.dimension()].into())
            }
            (None, Some(network)) => optim::network::start(network, &self.options),
            (None, None) => objective.cold_start(),
        };
        objective.penalty.confine(&mut x);
        objective.settle_absent(&mut x);
        Ok(x)
    }

    fn check_start(&self, model: &Model) -> Result<()> {
        let shape = self.whole_shape()?;
        ensure!(
            model.shape().clone().with_loss(shape.loss()) == shape,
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
}
