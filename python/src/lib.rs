//! The native half of the `astr` Python package. It converts arguments and results, and nothing else.

mod frames;
mod runtime;

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use astr::{
    Dataset, Device, Error, Fit, Iteration, Labels, Layer, Matrix, Model, Options, Problem, Status,
    Synthetic,
};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;
use runtime::run;

type Layers = Vec<(Vec<Vec<f64>>, Vec<f64>)>;

#[derive(FromPyObject)]
struct Data<'py> {
    values: PyReadonlyArray1<'py, f32>,
    /// The row offsets and the column indices of a sparse matrix.
    structure: Option<(PyReadonlyArray1<'py, u64>, PyReadonlyArray1<'py, u32>)>,
    columns: usize,
    labels: Indices<'py>,
    classes: usize,
    weights: Option<PyReadonlyArray1<'py, f32>>,
    /// What was taken off some columns before they were rounded.
    origins: Vec<(usize, f64)>,
}

#[derive(FromPyObject)]
enum Indices<'py> {
    Bytes(PyReadonlyArray1<'py, u8>),
    Words(PyReadonlyArray1<'py, u32>),
}

#[derive(FromPyObject)]
struct Settings {
    problem: String,
    hidden: usize,
    c: f64,
    intercept: bool,
    device: String,
    gpu_memory: Option<String>,
    tolerance: f64,
    max_iterations: usize,
    seed: u64,
    start: Option<Layers>,
}

/// The fit, and the seconds from the checked data to the weights.
fn solve(data: &Dataset<'_>, settings: Settings, stop: &AtomicBool) -> astr::Result<(Fit, f64)> {
    let started = Instant::now();
    let problem = *(Problem::ALL.iter().find(|problem| problem.name() == settings.problem))
        .ok_or_else(|| Error::Invalid(format!("there is no problem {:?}", settings.problem)))?;
    let model = |layers: Layers| {
        let layers =
            Vec::from_iter(layers.into_iter().map(|(weights, biases)| Layer::new(weights, biases)));
        Model::from_layers(problem, data.labels().classes().into(), &layers)
    };
    let start = settings.start.map(model).transpose()?;
    let mut options = Options::default();
    (options.tolerance, options.seed, options.max_passes) =
        (settings.tolerance, settings.seed, f64::INFINITY);
    let cap = settings.gpu_memory.as_deref().map_or(Ok(u64::MAX), Device::parse_gpu_memory)?;
    let resident = settings.device.parse::<Device>()?.with_gpu_memory(cap).upload(data)?;
    let training = resident
        .training()
        .problem(problem)
        .hidden(settings.hidden)
        .c(settings.c)
        .intercept(settings.intercept)
        .options(options);
    let fit = start.iter().fold(training, astr::Training::start).fit_observed(|progress| {
        let done =
            progress.iteration().number >= settings.max_iterations || stop.load(Ordering::Relaxed);
        if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok((fit, started.elapsed().as_secs_f64()))
}

#[pyfunction]
fn fit<'py>(py: Python<'py>, data: Data<'py>, settings: Settings) -> PyResult<Bound<'py, PyDict>> {
    let (values, columns, classes) = (data.values.as_slice()?, data.columns, data.classes);
    let (bytes, words) = match &data.labels {
        Indices::Bytes(bytes) => (bytes.as_slice()?, &[][..]),
        Indices::Words(words) => (&[][..], words.as_slice()?),
    };
    let structure = data
        .structure
        .as_ref()
        .map(|(offsets, indices)| PyResult::Ok((offsets.as_slice()?, indices.as_slice()?)))
        .transpose()?;
    let weights =
        data.weights.as_ref().map(|weights| weights.as_slice().map(<[f32]>::to_vec)).transpose()?;
    let origins = data.origins;
    let (fit, seconds) = run(py, |stop| {
        let features = match structure {
            Some((offsets, indices)) => Matrix::sparse(offsets, indices, values, columns)?,
            None => Matrix::dense(values, columns)?,
        };
        let features = astr::frames::with_origins(features, origins)?;
        let labels = Labels::from_indices(
            // On all threads, since most of the time goes to the system, for fresh memory.
            bytes
                .par_iter()
                .map(|&class| class.into())
                .chain(words.par_iter().copied())
                .with_min_len(1 << 18)
                .collect(),
            (0..classes).map(|class| class.to_string()).collect(),
        )?;
        solve(
            &weights
                .into_iter()
                .try_fold(Dataset::new(features, labels)?, Dataset::with_weights)?,
            settings,
            stop,
        )
    })?;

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
    result.set_item("trace", trace)?;
    let arrays = |layer: Layer| {
        let units = layer.weights.into_iter().map(|unit| PyArray1::from_vec(py, unit));
        (Vec::from_iter(units), layer.biases)
    };
    result.set_item("layers", Vec::from_iter(fit.model.layers().into_iter().map(arrays)))?;
    result.set_item(
        "status",
        if report.status == Status::Interrupted {
            "max_iter".into()
        } else {
            report.status.to_string()
        },
    )?;
    result.set_item("objective", report.objective)?;
    result.set_item("passes", report.work.passes)?;
    result.set_item("solve_seconds", seconds)?;
    result.set_item("device", fit.device.backend.to_string())?;
    result.set_item("notices", fit.notices)?;
    Ok(result)
}

/// The id, the name, and whether it is software, of each device.
#[pyfunction]
fn devices(py: Python<'_>) -> PyResult<Vec<(String, String, bool)>> {
    run(py, |_| {
        let gpus = Device::gpus()
            .into_iter()
            .enumerate()
            .map(|(index, gpu)| (format!("gpu:{index}"), gpu.name, gpu.software));
        Ok([("cpu".into(), Device::cpu().info().name, false)].into_iter().chain(gpus).collect())
    })
}

/// A synthetic set as its row offsets and column indices if sparse, its values, its width and its
/// labels, so that the benchmark can give the peers the same data.
#[pyfunction]
fn synthetic<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, pyo3::types::PyTuple>> {
    let family = match name {
        "higgs" => Synthetic::Higgs,
        "susy" => Synthetic::Susy,
        _ => Synthetic::Text,
    };
    let data = run(py, |_| Dataset::synthetic(family, None))?;
    let (structure, values) = astr::bench::arrays(data.features());
    let structure = structure.map(|(offsets, indices)| {
        (PyArray1::from_slice(py, offsets), PyArray1::from_slice(py, indices))
    });
    (
        structure,
        PyArray1::from_slice(py, values),
        data.features().columns(),
        PyArray1::from_slice(py, data.labels().indices()),
    )
        .into_pyobject(py)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(fit, module)?)?;
    module.add_function(wrap_pyfunction!(frames::learn, module)?)?;
    module.add_function(wrap_pyfunction!(frames::encode, module)?)?;
    module.add_function(wrap_pyfunction!(frames::outline, module)?)?;
    module.add_function(wrap_pyfunction!(frames::origins, module)?)?;
    module.add_function(wrap_pyfunction!(devices, module)?)?;
    module.add_function(wrap_pyfunction!(synthetic, module)?)
}
