//! A fit, or a path of them, from NumPy's arrays. The structs are the twins of those in `_job.py`.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use astr::frames;
use astr::{
    Activation, Coefficient, Dataset, Device, Error, Fit, Iteration, Labels, Layer, Matrix, Model,
    Options, Progress, Sample, Status, Storage, Strengths, Training,
};
use numpy::{Element, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;

use crate::runtime::run;

type Layers = Vec<(Vec<Vec<f64>>, Vec<f64>)>;

#[derive(FromPyObject)]
struct Features<'py> {
    values: PyReadonlyArray1<'py, f32>,
    /// The row offsets and the column indices of a sparse matrix.
    structure: Option<(PyReadonlyArray1<'py, u64>, PyReadonlyArray1<'py, u32>)>,
    columns: usize,
    /// What was taken off some columns before they were rounded.
    origins: Vec<(usize, f64)>,
    /// The values as given, and whether they run by column.
    doubles: Option<(PyReadonlyArray1<'py, f64>, bool)>,
    is_exact: bool,
    singles: Vec<usize>,
}

#[derive(FromPyObject)]
pub struct Data<'py> {
    features: Features<'py>,
    labels: Targets<'py>,
    classes: usize,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    offsets: Option<PyReadonlyArray1<'py, f64>>,
}

#[derive(FromPyObject)]
enum Targets<'py> {
    Bytes(PyReadonlyArray1<'py, u8>),
    Words(PyReadonlyArray1<'py, u32>),
    Reals(PyReadonlyArray1<'py, f64>),
}

#[derive(FromPyObject)]
struct Problem {
    name: String,
    intercept: bool,
    hidden: Vec<usize>,
    activation: String,
    epochs: Option<f64>,
    validation_fraction: Option<f64>,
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
    tolerance: f64,
    max_iterations: usize,
    seed: u64,
    start: Option<Layers>,
    #[pyo3(from_py_with = sample)]
    rows: Option<Sample>,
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

fn slice<'a, T: Element>(array: &'a Option<PyReadonlyArray1<'_, T>>) -> PyResult<Option<&'a [T]>> {
    Ok(array.as_ref().map(PyReadonlyArray1::as_slice).transpose()?)
}

/// On all threads, since most of the time goes to the system, for fresh memory.
fn copy<T: Copy + Sync, U: From<T> + Send>(items: &[T]) -> Vec<U> {
    items.par_iter().with_min_len(1 << 17).map(|&item| item.into()).collect()
}

impl Features<'_> {
    /// A function that makes the matrix, and can run without the GIL.
    fn loader<'a>(&'a self) -> PyResult<impl FnOnce() -> astr::Result<Matrix<'a>> + Send> {
        let (values, columns, is_exact) = (self.values.as_slice()?, self.columns, self.is_exact);
        let (origins, singles) = (self.origins.clone(), self.singles.clone());
        let structure = match &self.structure {
            Some((offsets, indices)) => Some((offsets.as_slice()?, indices.as_slice()?)),
            None => None,
        };
        let doubles = match &self.doubles {
            Some((doubles, by_column)) => Some((doubles.as_slice()?, *by_column)),
            None => None,
        };
        Ok(move || {
            let matrix = match structure {
                Some((offsets, indices)) => Matrix::sparse(offsets, indices, values, columns)?,
                None => Matrix::dense(values, columns)?,
            };
            let matrix = frames::with_origins(matrix, origins)?;
            let matrix = match doubles {
                Some((doubles, false)) => frames::with_doubles(matrix, doubles)?,
                Some((doubles, true)) => frames::with_doubles_by_column(matrix, doubles)?,
                None if is_exact => return Ok(frames::with_exact_values(matrix)),
                None => return Ok(matrix),
            };
            Ok(frames::with_single_columns(matrix, singles))
        })
    }
}

impl Data<'_> {
    /// A function that makes the data set, and can run without the GIL.
    fn loader<'a>(&'a self) -> PyResult<impl FnOnce() -> astr::Result<Dataset<'a>> + Send> {
        let (load_features, classes) = (self.features.loader()?, self.classes);
        let (weights, offsets) = (slice(&self.weights)?, slice(&self.offsets)?);
        let (bytes, words, reals) = match &self.labels {
            Targets::Bytes(bytes) => (Some(bytes.as_slice()?), &[][..], None),
            Targets::Words(words) => (None, words.as_slice()?, None),
            Targets::Reals(reals) => (None, &[][..], Some(reals.as_slice()?)),
        };
        Ok(move || {
            let features = load_features()?;
            let data = match reals {
                Some(reals) => Dataset::regression(features, copy(reals))?,
                None => {
                    let names = (0..classes).map(|class| class.to_string()).collect();
                    let indices = bytes.map_or_else(|| copy(words), copy);
                    Dataset::new(features, Labels::from_indices(indices, names)?)?
                }
            };
            let data = offsets.map(copy).into_iter().try_fold(data, Dataset::with_offsets)?;
            weights.map(copy).into_iter().try_fold(data, Dataset::with_weights_f64)
        })
    }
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

    fn solve(
        self,
        data: &Dataset<'_>,
        path: &[Strengths],
        stop: &AtomicBool,
    ) -> astr::Result<Vec<Fit>> {
        let (
            resident,
            Problem { name, intercept, hidden, activation, epochs, validation_fraction, power },
        ) = (self.device()?.upload(data)?, self.problem);
        let problem = *(astr::Problem::ALL.iter().find(|problem| problem.name() == name))
            .ok_or_else(|| Error::Invalid(format!("there is no problem {name:?}")))?;
        let activation = *(Activation::ALL.iter().find(|known| known.name() == activation))
            .ok_or_else(|| Error::Invalid(format!("there is no activation {activation:?}")))?;
        let model = |layers: Layers| {
            let layers = layers.into_iter().map(|(weights, biases)| Layer::new(weights, biases));
            Model::from_layers(problem, data.labels().classes().into(), &Vec::from_iter(layers))
                .map(|model| model.with_activation(activation))
        };
        let mut start = self.start.map(model).transpose()?;
        let mut options = Options::default();
        (options.tolerance, options.seed, options.max_passes) =
            (self.tolerance, self.seed, f64::INFINITY);
        options.epochs = epochs;
        let max_iterations = if epochs.is_some() { usize::MAX } else { self.max_iterations };
        let training = resident.training().problem(problem).power(power);
        let training = training.hidden_layers(&hidden).activation(activation);
        let training =
            validation_fraction.into_iter().fold(training, Training::validation_fraction);
        let training = training.intercept(intercept).summary(self.summary).options(options);
        let training = self.rows.into_iter().fold(training, Training::rows);
        let training = training.penalty_factors(self.penalty_factors);
        let training = training.lower_bounds(self.lower_bounds).upper_bounds(self.upper_bounds);
        let observer = |progress: &Progress<'_>| {
            let done =
                progress.iteration().number >= max_iterations || stop.load(Ordering::Relaxed);
            if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        // A fit that runs out of iterations ends a path, which then goes on from it.
        let mut fits = Vec::new();
        while fits.len() < path.len() && !stop.load(Ordering::Relaxed) {
            let training = start.iter().fold(training.clone(), Training::start);
            match path {
                [only] => {
                    fits.push(training.lambda(only.lambda).l1(only.l1).fit_observed(observer)?)
                }
                _ => fits.extend(training.fit_path_observed(&path[fits.len()..], observer)?),
            }
            start = fits.last().filter(|_| fits.len() < path.len()).map(|fit| fit.model.clone());
        }
        Ok(fits)
    }
}

/// A fit for each pair of λ and λ₁.
#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    data: Data<'py>,
    settings: Settings,
    path: Vec<(f64, f64)>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let path = Vec::from_iter(path.into_iter().map(|(lambda, l1)| Strengths { lambda, l1 }));
    let load = data.loader()?;
    let (fits, seconds) = run(py, |stop| {
        let (data, started) = (load()?, Instant::now());
        Ok((settings.solve(&data, &path, stop)?, started.elapsed().as_secs_f64()))
    })?;
    fits.into_iter().map(|fit| describe(py, fit, seconds / path.len() as f64)).collect()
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
    let is_cut = report.status == Status::Interrupted;
    result
        .set_item("status", if is_cut { "max_iter".into() } else { report.status.to_string() })?;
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
