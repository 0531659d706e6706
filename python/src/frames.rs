//! Data frames, through the encoder that the command uses for tables.

use astr::frames::{self, FrameEncoding, Series};
use astr::{Baseline, Matrix};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::runtime::{exception, run};

#[derive(FromPyObject)]
pub enum Cells<'py> {
    Numbers { values: PyReadonlyArray1<'py, f64>, days: bool },
    Text { codes: PyReadonlyArray1<'py, u32>, spellings: Vec<String>, categorical: bool },
}

fn series(columns: Vec<Cells<'_>>) -> PyResult<Vec<Series>> {
    let series = |cells| {
        Ok(match cells {
            Cells::Numbers { values, days: false } => Series::Numbers(values.as_slice()?.into()),
            Cells::Numbers { values, days: true } => Series::Days(values.as_slice()?.into()),
            Cells::Text { codes, spellings, categorical } => {
                Series::Text { codes: codes.as_slice()?.into(), spellings, categorical }
            }
        })
    };
    columns.into_iter().map(series).collect()
}

/// A matrix as its row offsets and column indices if sparse, its values as they were given, and its shape.
fn parts<'py>(py: Python<'py>, matrix: &Matrix<'_>) -> PyResult<Bound<'py, PyTuple>> {
    let (structure, values) = astr::bench::arrays(matrix);
    let structure = structure.map(|(offsets, indices)| {
        (PyArray1::from_slice(py, offsets), PyArray1::from_slice(py, indices))
    });
    let shape = (matrix.rows(), matrix.columns());
    let doubles = frames::doubles(matrix).map_err(exception)?;
    let values = match doubles {
        Some(doubles) => PyArray1::from_vec(py, doubles).into_any(),
        None => PyArray1::from_slice(py, values).into_any(),
    };
    (structure, values, shape).into_pyobject(py)
}

/// The encoding of a frame as JSON, its features, and notices.
#[pyfunction]
pub fn learn<'py>(
    py: Python<'py>,
    names: Vec<String>,
    columns: Vec<Cells<'py>>,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    penalised: bool,
    intercept: bool,
) -> PyResult<(String, Bound<'py, PyTuple>, Vec<String>)> {
    let (columns, baseline) = (series(columns)?, Baseline::for_fit(penalised, intercept));
    let weights = weights.as_ref().map(PyReadonlyArray1::as_slice).transpose()?;
    let (encoding, features, notices) =
        run(py, |_| FrameEncoding::learn(names, columns, weights, baseline))?;
    Ok((encoding.to_json(), parts(py, &features)?, notices))
}

/// The features of new rows, and notices.
#[pyfunction]
pub fn encode<'py>(
    py: Python<'py>,
    encoding: &str,
    columns: Vec<Cells<'py>>,
) -> PyResult<(Bound<'py, PyTuple>, Vec<String>)> {
    let columns = series(columns)?;
    let (features, notices) = run(py, |_| FrameEncoding::from_json(encoding)?.encode(columns))?;
    Ok((parts(py, &features)?, notices))
}

/// The positions of the columns that an encoding reads, the names of its features, and the first
/// feature of each of those columns.
#[pyfunction]
pub fn outline(encoding: &str) -> PyResult<(Vec<usize>, Vec<String>, Vec<usize>)> {
    let encoding = FrameEncoding::from_json(encoding).map_err(exception)?;
    Ok((encoding.inputs(), encoding.feature_names(), encoding.first_features()))
}
