//! Features and targets from NumPy's arrays. The structs are the twins of those in `_job.py`.

use astr::frames::{self, Array, ArrayLayout};
use astr::{Dataset, Labels, Matrix};
use numpy::{Element, PyReadonlyArray1, PyReadonlyArrayDyn, PyReadwriteArray1};
use pyo3::prelude::*;
use rayon::prelude::*;

#[derive(FromPyObject)]
pub struct Features<'py> {
    values: Values<'py>,
    by_column: bool,
    /// The row offsets and the column indices of a sparse matrix.
    structure: Option<(PyReadonlyArray1<'py, u64>, PyReadonlyArray1<'py, u32>)>,
    columns: usize,
    /// The features whose own type is `f32`, unless that is so for all.
    singles: Option<Vec<usize>>,
    may_thin: bool,
    /// Room to round doubles into. NumPy gets fresh memory from the system faster than Rust does, in huge pages.
    room: PyReadwriteArray1<'py, f32>,
}

#[derive(FromPyObject)]
enum Values<'py> {
    Doubles(PyReadonlyArray1<'py, f64>),
    Singles(PyReadonlyArray1<'py, f32>),
}

#[derive(FromPyObject)]
enum Truths<'py> {
    /// One column after another, if a network has several targets.
    Reals(PyReadonlyArrayDyn<'py, f64>),
    Bytes(PyReadonlyArray1<'py, u8>),
    Words(PyReadonlyArray1<'py, u32>),
}

#[derive(FromPyObject)]
pub struct Targets<'py> {
    labels: Truths<'py>,
    classes: usize,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    offsets: Option<PyReadonlyArray1<'py, f64>>,
    clusters: Option<PyReadonlyArray1<'py, u32>>,
}

pub fn slice<'a, T: Element>(
    array: &'a Option<PyReadonlyArray1<'_, T>>,
) -> PyResult<Option<&'a [T]>> {
    Ok(array.as_ref().map(PyReadonlyArray1::as_slice).transpose()?)
}

/// On all threads, since most of the time goes to the system, for fresh memory.
fn copy<T: Copy + Sync, U: From<T> + Send>(items: &[T]) -> Vec<U> {
    items.par_iter().with_min_len(1 << 17).map(|&item| item.into()).collect()
}

impl Features<'_> {
    /// A function that makes the matrix, and can run without the GIL.
    pub fn loader<'a>(&'a mut self) -> PyResult<impl FnOnce() -> astr::Result<Matrix<'a>> + Send> {
        let (columns, may_thin, singles, room) =
            (self.columns, self.may_thin, &self.singles, self.room.as_slice_mut()?);
        let layout = match &self.structure {
            Some((offsets, indices)) => {
                ArrayLayout::Sparse(offsets.as_slice()?, indices.as_slice()?)
            }
            None if self.by_column => ArrayLayout::ByColumn,
            None => ArrayLayout::ByRow,
        };
        let (doubles, floats) = match &self.values {
            Values::Doubles(values) => (Some(values.as_slice()?), &[][..]),
            Values::Singles(values) => (None, values.as_slice()?),
        };
        Ok(move || {
            // It is moved, since the matrix outlives this call.
            let (room, doubles) = (room, doubles);
            let matrix = match doubles {
                Some(values) => {
                    let array = Array { values, columns, layout };
                    may_thin
                        .then(|| array.thinned())
                        .flatten()
                        .map_or_else(|| array.matrix(room), Ok)?
                }
                None => {
                    let array = Array { values: floats, columns, layout };
                    may_thin
                        .then(|| array.thinned())
                        .flatten()
                        .map_or_else(|| array.matrix(), Ok)?
                }
            };
            Ok(frames::with_single_columns(
                matrix,
                singles.clone().unwrap_or_else(|| (0..columns).collect()),
            ))
        })
    }
}

impl Targets<'_> {
    /// A function that makes the data set of some features, and can run without the GIL.
    pub fn loader<'a>(
        &'a self,
    ) -> PyResult<impl FnOnce(Matrix<'a>) -> astr::Result<Dataset<'a>> + Send> {
        let (weights, offsets, classes) =
            (slice(&self.weights)?, slice(&self.offsets)?, self.classes);
        let clusters = slice(&self.clusters)?;
        let (bytes, words, reals) = match &self.labels {
            Truths::Bytes(bytes) => (Some(bytes.as_slice()?), &[][..], None),
            Truths::Words(words) => (None, words.as_slice()?, None),
            Truths::Reals(reals) => (None, &[][..], Some(reals.as_slice()?)),
        };
        Ok(move |features: Matrix<'a>| {
            let rows = features.rows().max(1);
            let data = match reals {
                Some(reals) if reals.len() > rows => {
                    frames::with_targets(features, reals.chunks(rows).map(copy).collect())?
                }
                Some(reals) => Dataset::regression(features, copy(reals))?,
                None => {
                    let names = (0..classes).map(|class| class.to_string()).collect();
                    let indices = bytes.map_or_else(|| copy(words), copy);
                    Dataset::new(features, Labels::from_indices(indices, names)?)?
                }
            };
            let data = clusters.map(copy).into_iter().try_fold(data, Dataset::with_clusters)?;
            let data = offsets.map(copy).into_iter().try_fold(data, Dataset::with_offsets)?;
            weights.map(copy).into_iter().try_fold(data, Dataset::with_weights_f64)
        })
    }
}
