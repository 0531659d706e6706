//! The native half of the `astr` Python package. It converts arguments and results, and scores rows.

mod arrays;
mod fit;
mod frames;
mod runtime;
mod scores;

use std::path::PathBuf;

use astr::{Dataset, Device, Model, Synthetic};
use numpy::PyArray1;
use pyo3::prelude::*;
use runtime::run;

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

/// The text of a model file in astr's own format, from one that is ours or LIBLINEAR's.
#[pyfunction]
fn load_model(py: Python<'_>, path: PathBuf) -> PyResult<String> {
    run(py, |_| Ok(Model::load(path)?.to_json()))
}

/// Checks the text of a model file, and writes it in the lowest format version that holds it.
#[pyfunction]
fn save_model(py: Python<'_>, text: &str, path: PathBuf) -> PyResult<()> {
    run(py, |_| Model::from_json(text)?.save(path))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(fit::fit, module)?)?;
    module.add_function(wrap_pyfunction!(fit::paths, module)?)?;
    module.add_function(wrap_pyfunction!(frames::learn, module)?)?;
    module.add_function(wrap_pyfunction!(frames::encode, module)?)?;
    module.add_function(wrap_pyfunction!(frames::outline, module)?)?;
    module.add_function(wrap_pyfunction!(scores::score_dense, module)?)?;
    module.add_function(wrap_pyfunction!(scores::score_sparse, module)?)?;
    module.add_function(wrap_pyfunction!(load_model, module)?)?;
    module.add_function(wrap_pyfunction!(save_model, module)?)?;
    module.add_function(wrap_pyfunction!(devices, module)?)?;
    module.add_function(wrap_pyfunction!(synthetic, module)?)
}
