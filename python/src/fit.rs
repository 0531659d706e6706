//! Fits and paths from NumPy's arrays. The structs are the twins of those in `_job.py`.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use astr::{
    Activation, Coefficient, Dataset, Device, Error, Fit, Iteration, Layer, Model, Options,
    Outcome, Progress, Sample, Statistics, Status, Storage, Strengths, Training,
};
use numpy::{PyArray1, PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;

use crate::arrays::{Features, Targets, slice};
use crate::runtime::{pool, run};

type Layers = Vec<(Vec<Vec<f64>>, Vec<f64>)>;

#[derive(FromPyObject)]
pub struct Task<'py> {
    path: Vec<(f64, f64)>,
    /// `None` for those of the first task.
    targets: Option<Targets<'py>>,
    #[pyo3(from_py_with = sample)]
    rows: Option<Sample>,
    #[pyo3(from_py_with = sample)]
    held_out: Option<Sample>,
    start: Option<Layers>,
}

#[derive(FromPyObject)]
struct Problem {
    name: String,
    intercept: bool,
    hidden: Vec<usize>,
    activation: String,
    epochs: Option<f64>,
    validation_fraction: Option<f64>,
    stops_early: bool,
    stream: Option<(usize, usize)>,
    power: f64,
}

#[derive(FromPyObject)]
pub struct Settings {
    problem: Problem,
    device: String,
    gpu_memory: Option<String>,
    threads: usize,
    storage: String,
    summary: bool,
    robust: bool,
    tolerance: f64,
    max_iterations: usize,
    seed: u64,
    /// This and the bounds have a number for each feature, or are empty if none was given.
    #[pyo3(from_py_with = per_feature)]
    penalty_factors: Vec<f64>,
    #[pyo3(from_py_with = per_feature)]
    lower_bounds: Vec<f64>,
    #[pyo3(from_py_with = per_feature)]
    upper_bounds: Vec<f64>,
}

fn per_feature(numbers: &Bound<'_, PyAny>) -> PyResult<Vec<f64>> {
    let numbers: Option<PyReadonlyArray1<'_, f64>> = numbers.extract()?;
    Ok(slice(&numbers)?.unwrap_or_default().to_vec())
}

fn sample(rows: &Bound<'_, PyAny>) -> PyResult<Option<Sample>> {
    let rows: Option<PyReadonlyArray1<'_, u32>> = rows.extract()?;
    Ok(slice(&rows)?.map(|rows| Sample::from_indices(rows.into())))
}

impl Settings {
    fn device(&self) -> astr::Result<Device> {
        let cap = self.gpu_memory.as_deref().map_or(Ok(u64::MAX), Device::parse_gpu_memory)?;
        let storage = match &self.storage[..] {
            "f16" => Storage::F16,
            "f32" => Storage::F32,
            "f64" => Storage::F64,
            _ => Storage::Auto,
        };
        let device = self.device.parse::<Device>()?.with_threads(self.threads);
        Ok(device.with_gpu_memory(cap).with_storage(storage))
    }

    fn training<'a>(&self, training: Training<'a>) -> astr::Result<Training<'a>> {
        let Problem { intercept, hidden, epochs, validation_fraction, power, .. } = &self.problem;
        let mut options = Options::default();
        (options.tolerance, options.seed, options.max_passes) =
            (self.tolerance, self.seed, f64::INFINITY);
        options.epochs = *epochs;
        let (problem, activation) = self.problem.kinds()?;
        let training = training.problem(problem).power(*power).activation(activation);
        let training = if hidden.is_empty() { training } else { training.network(hidden) };
        let training = if self.problem.stops_early { training.stop_early() } else { training };
        let training = self.problem.stream.into_iter().fold(training, Training::in_stream);
        let training =
            validation_fraction.iter().copied().fold(training, Training::validation_fraction);
        let training = training
            .intercept(*intercept)
            .summary(self.summary)
            .robust(self.robust)
            .options(options);
        let training = training.penalty_factors(self.penalty_factors.clone());
        Ok(training.lower_bounds(self.lower_bounds.clone()).upper_bounds(self.upper_bounds.clone()))
    }

    /// Runs the tasks. It also returns the seconds from the checked data to the weights.
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        features: &mut Features<'_>,
        tasks: &[Task<'_>],
        digest: impl Fn(&astr::Task<'_>, Fit) -> T + Sync + Send,
    ) -> PyResult<(Vec<Outcome<T>>, f64)> {
        let load_features = features.loader()?;
        let loaders =
            tasks.iter().map(|task| task.targets.as_ref().map(Targets::loader).transpose());
        let loaders: Vec<_> = loaders.collect::<PyResult<_>>()?;
        let plans = Vec::from_iter(
            tasks.iter().map(|task| (&task.path, &task.rows, &task.held_out, &task.start)),
        );
        run(py, |stop: &AtomicBool| {
            let features = load_features()?;
            let sets =
                loaders.into_iter().map(|load| load.map(|load| load(features.clone())).transpose());
            let sets: Vec<Option<Dataset<'_>>> = sets.collect::<astr::Result<_>>()?;
            let first = sets.first().and_then(Option::as_ref);
            let first =
                first.ok_or_else(|| Error::Invalid("the first task needs targets".into()))?;
            let (started, mut tasks) = (Instant::now(), Vec::new());
            for (at, (path, rows, held_out, start)) in plans.into_iter().enumerate() {
                tasks.push(astr::Task {
                    data: sets[at].as_ref().filter(|_| at > 0),
                    rows: rows.clone(),
                    held_out: held_out.clone(),
                    start: start
                        .clone()
                        .map(|layers| self.problem.model(first, layers))
                        .transpose()?,
                    path: path.iter().map(|&(lambda, l1)| Strengths { lambda, l1 }).collect(),
                });
            }
            let most = if self.problem.epochs.is_some() { usize::MAX } else { self.max_iterations };
            let observer = |progress: &Progress<'_>| {
                let done = progress.iteration().number >= most || stop.load(Ordering::Relaxed);
                if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let resident = self.device()?.upload(first)?;
            let outcomes =
                self.training(resident.training())?.fit_tasks(&tasks, stop, observer, digest)?;
            Ok((outcomes, started.elapsed().as_secs_f64()))
        })
    }
}

impl Problem {
    fn kinds(&self) -> astr::Result<(astr::Problem, Activation)> {
        let Self { name, activation, .. } = self;
        let problem = *(astr::Problem::ALL.iter().find(|problem| problem.name() == name))
            .ok_or_else(|| Error::Invalid(format!("there is no problem {name:?}")))?;
        let activation = *(Activation::ALL.iter().find(|known| known.name() == activation))
            .ok_or_else(|| Error::Invalid(format!("there is no activation {activation:?}")))?;
        Ok((problem, activation))
    }

    fn model(&self, data: &Dataset<'_>, layers: Layers) -> astr::Result<Model> {
        let (problem, activation) = self.kinds()?;
        let layers =
            Vec::from_iter(layers.into_iter().map(|(weights, biases)| Layer::new(weights, biases)));
        let outputs = layers.last().map_or(1, |last| last.biases.len());
        let targets = if self.hidden.is_empty() || data.targets().is_none() { 1 } else { outputs };
        Ok(Model::from_layers_for(problem, (data.labels().classes().into(), targets), &layers)?
            .with_activation(activation))
    }
}

/// All about the fit of each task, whose path has one step.
#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    mut features: Features<'py>,
    settings: Settings,
    tasks: Vec<Task<'py>>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let (outcomes, seconds) = settings.run(py, &mut features, &tasks, |_, fit| fit)?;
    let fits = outcomes.into_iter().flat_map(|Outcome { mut fits, notice, .. }| {
        fits.iter_mut().for_each(|fit| fit.notices.extend(notice.clone()));
        fits
    });
    fits.map(|fit| describe(py, fit, seconds / tasks.len() as f64)).collect()
}

/// Under L1, most runs of so many weights are zeros, which are not worth their memory.
const RUN: usize = 8;

/// What a search needs of a fit.
struct Step {
    /// Unit by unit, with each bias last: the runs of them that are not all zero, each with its start.
    parameters: Vec<(usize, [f64; RUN])>,
    status: String,
    gap: f64,
    objective: f64,
    iterations: usize,
    notices: Vec<String>,
    device: String,
}

/// For each task, a list or an array of each thing that a search needs, with an element for each step.
/// The parameters of the steps go one after another into `out`, which holds zeros, unless rows are held out.
#[pyfunction]
pub fn paths<'py>(
    py: Python<'py>,
    mut features: Features<'py>,
    settings: Settings,
    tasks: Vec<Task<'py>>,
    mut out: PyReadwriteArray1<'py, f64>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let digest = |task: &astr::Task<'_>, Fit { model, report, notices, device, .. }| {
        let (mut parameters, mut len) = (Vec::new(), 0);
        for Layer { weights, biases, .. } in
            if task.held_out.is_none() { model.layers() } else { Vec::new() }
        {
            for unit in weights
                .iter()
                .zip(&biases)
                .flat_map(|(weights, bias)| [weights, std::slice::from_ref(bias)])
            {
                let runs = (len..).step_by(RUN).zip(unit.chunks(RUN));
                let is_used =
                    |(_, run): &(usize, &[f64])| run.iter().fold(false, |any, &x| any | (x != 0.0));
                parameters.extend(runs.filter(is_used).map(|(at, run)| {
                    (at, std::array::from_fn(|i| run.get(i).copied().unwrap_or(0.0)))
                }));
                len += unit.len();
            }
        }
        let gap = report.gap.unwrap_or(f64::NAN);
        let (status, iterations, device) =
            (status(report.status), report.trace.len() - 1, device.backend.to_string());
        Step { parameters, status, gap, objective: report.objective, iterations, notices, device }
    };
    let describe = |Outcome { fits: steps, errors, notice }: Outcome<Step>| {
        let result = PyDict::new(py);
        let column = |name: &str, value: fn(&Step) -> f64| {
            result.set_item(name, PyArray1::from_iter(py, steps.iter().map(value)))
        };
        result.set_item("error", PyArray1::from_vec(py, errors))?;
        column("gap", |step| step.gap)?;
        column("objective", |step| step.objective)?;
        result.set_item("iterations", Vec::from_iter(steps.iter().map(|step| step.iterations)))?;
        result.set_item("status", Vec::from_iter(steps.iter().map(|step| &step.status)))?;
        result.set_item(
            "notices",
            Vec::from_iter(steps.iter().flat_map(|step| &step.notices).chain(&notice)),
        )?;
        result.set_item("device", steps.first().map(|step| &step.device))?;
        Ok(result)
    };
    let (outcomes, _) = settings.run(py, &mut features, &tasks, digest)?;
    let steps = Vec::from_iter(outcomes.iter().flat_map(|outcome| &outcome.fits));
    let out = out.as_slice_mut()?;
    let len = (out.len() / steps.len().max(1)).max(1);
    // On all threads, since most of the time goes to the system, for fresh memory.
    pool()?.install(|| {
        out.par_chunks_mut(len).zip(steps).for_each(|(out, step)| {
            for (at, run) in &step.parameters {
                out[*at..].iter_mut().zip(run).for_each(|(out, x)| *out = *x);
            }
        });
    });
    outcomes.into_iter().map(describe).collect()
}

/// Only the limit on iterations stops a fit that is then described.
fn status(status: Status) -> String {
    if status == Status::Interrupted { "max_iter".into() } else { status.to_string() }
}

/// `seconds` are those from the checked data to the weights.
fn describe(py: Python<'_>, fit: Fit, seconds: f64) -> PyResult<Bound<'_, PyDict>> {
    let (report, trace, result) = (&fit.report, PyDict::new(py), PyDict::new(py));
    let column = |name: &str, value: fn(&Iteration) -> f64| {
        trace.set_item(name, PyArray1::from_iter(py, report.trace.iter().map(value)))
    };
    column("seconds", |at| at.seconds)?;
    column("passes", |at| at.work.passes)?;
    column("hessian_passes", |at| at.work.hessian_passes)?;
    column("gradient_evaluations", |at| at.work.gradient_evaluations)?;
    column("objective", |at| at.objective.unwrap_or(f64::NAN))?;
    column("gap", |at| at.gap.unwrap_or(f64::NAN))?;
    column("sample_size", |at| at.sample_size as f64)?;
    column("inner_steps", |at| at.inner_steps as f64)?;
    if report.trace[0].validation_loss.is_some() {
        column("validation_loss", |at| at.validation_loss.unwrap_or(f64::NAN))?;
    }
    result.set_item("trace", trace)?;
    let arrays = |layer: Layer| {
        let units = layer.weights.into_iter().map(|unit| PyArray1::from_vec(py, unit));
        (Vec::from_iter(units), layer.biases)
    };
    result.set_item("layers", Vec::from_iter(fit.model.layers().into_iter().map(arrays)))?;
    let cells = |Coefficient { name, estimate, uncertainty, .. }| {
        let rest = uncertainty.map(|u| [u.standard_error, u.statistic, u.p_value, u.low, u.high]);
        (name, [&[estimate.unwrap_or(f64::NAN)][..], &rest.unwrap_or([f64::NAN; 5])].concat())
    };
    result.set_item("coefficients", Vec::from_iter(fit.coefficients.into_iter().map(cells)))?;
    let figures = |own: Statistics| {
        (own.deviance, own.null_deviance, own.degrees_of_freedom, own.dispersion, own.aic)
    };
    result.set_item("statistics", fit.statistics.map(figures))?;
    result.set_item("status", status(report.status))?;
    result.set_item("iterations", report.trace.len() - 1)?;
    result.set_item("objective", report.objective)?;
    result.set_item("gap", report.gap.unwrap_or(f64::NAN))?;
    result.set_item("gap_kind", report.gap_kind.map(|kind| kind.to_string()))?;
    result.set_item("route", report.route.clone())?;
    result.set_item("passes", report.work.passes)?;
    result.set_item("solve_seconds", seconds)?;
    result.set_item("device", fit.device.backend.to_string())?;
    result.set_item("notices", fit.notices)?;
    Ok(result)
}
