//! The scores of a linear layer, summed in `f64` from features of either precision, uncopied.
//!
//! Every stored value is multiplied by a weight, even by one of 0. So a value that is not finite
//! spoils the scores of its row, and the features need no pass of their own to check them.

use numpy::{PyReadonlyArray1, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::runtime::pool;

/// The rows of a column that are read in one go: enough for the processor to fetch them ahead.
const RUN: usize = 1024;
/// The units whose sums stay in vector registers while a row is read.
const GROUP: usize = 12;
/// Fewer units than this are scored faster one by one, as timed on rows of 28 features.
const LEAST_GROUP: usize = 4;
/// About the multiplications that are worth handing to another thread.
const TASK: usize = 1 << 19;

trait Value: Copy + Into<f64> + Sync {}
impl Value for f32 {}
impl Value for f64 {}

#[derive(FromPyObject)]
pub enum Values<'py> {
    Doubles(PyReadonlyArray1<'py, f64>),
    Singles(PyReadonlyArray1<'py, f32>),
}

/// Row offsets and column indices, in either of SciPy's types.
#[derive(FromPyObject)]
pub enum Structure<'py> {
    Narrow(PyReadonlyArray1<'py, i32>, PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>),
}

struct Layer<'a> {
    /// The weights of each unit in turn.
    weights: &'a [f64],
    biases: &'a [f64],
    features: usize,
    /// The weights of each group of units, by feature. Empty where that would not pay.
    groups: Vec<[f64; GROUP]>,
}

impl<'a> Layer<'a> {
    fn new(weights: &'a [f64], biases: &'a [f64]) -> Self {
        Self { weights, biases, features: weights.len() / biases.len(), groups: Vec::new() }
    }

    /// The layer, ready to score rows that have so many entries between them.
    fn for_rows(mut self, entries: usize) -> Self {
        if self.biases.len() >= LEAST_GROUP && entries > 4 * self.features {
            for units in self.weights.chunks(GROUP * self.features) {
                let weight = |j, unit| units.get(unit * self.features + j).map_or(0.0, |&w| w);
                let group = |j| std::array::from_fn(|unit| weight(j, unit));
                self.groups.extend((0..self.features).map(group));
            }
        }
        self
    }

    /// Scores a row from its pairs of feature and value. `dot` is its product with a unit's weights.
    #[inline(always)]
    fn score_row(
        &self,
        entries: impl Iterator<Item = (usize, f64)> + Clone,
        dot: impl Fn(&[f64]) -> Option<f64>,
        scores: &mut [f64],
    ) -> Option<()> {
        if self.groups.is_empty() {
            for (unit, (score, bias)) in scores.iter_mut().zip(self.biases).enumerate() {
                *score = dot(&self.weights[unit * self.features..][..self.features])? + bias;
            }
            return Some(());
        }
        for (at, scores) in scores.chunks_mut(GROUP).enumerate() {
            let group = &self.groups[at * self.features..][..self.features];
            let mut sums = [0.0; GROUP];
            for (feature, value) in entries.clone() {
                let weights = group.get(feature)?;
                sums = std::array::from_fn(|unit| sums[unit] + value * weights[unit]);
            }
            let biases = &self.biases[at * GROUP..];
            scores.iter_mut().zip(sums).zip(biases).for_each(|((to, sum), bias)| *to = sum + bias);
        }
        Some(())
    }
}

trait Features: Sync {
    /// Sets the scores of the rows from `first` on. `None` if the features are malformed.
    fn score(&self, layer: &Layer<'_>, first: usize, scores: &mut [f64]) -> Option<()>;
}

struct ByRow<'a, T>(&'a [T]);

impl<T: Value> Features for ByRow<'_, T> {
    #[inline(always)]
    fn score(&self, layer: &Layer<'_>, first: usize, scores: &mut [f64]) -> Option<()> {
        let rows = self.0[first * layer.features..].chunks_exact(layer.features);
        for (row, scores) in rows.zip(scores.chunks_exact_mut(layer.biases.len())) {
            let entries = row.iter().map(|&value| value.into()).enumerate();
            layer.score_row(entries, |weights| Some(dot(row, weights)), scores)?;
        }
        Some(())
    }
}

#[inline(always)]
fn dot<T: Value>(values: &[T], weights: &[f64]) -> f64 {
    let (values, weights) = (values.as_chunks::<4>(), weights.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (values, weights) in values.0.iter().zip(weights.0) {
        sums = std::array::from_fn(|lane| sums[lane] + values[lane].into() * weights[lane]);
    }
    let rest = values.1.iter().zip(weights.1).map(|(&value, weight)| value.into() * weight);
    sums.into_iter().chain(rest).sum()
}

struct ByColumn<'a, T>(&'a [T]);

impl<T: Value> Features for ByColumn<'_, T> {
    #[inline(always)]
    fn score(&self, layer: &Layer<'_>, first: usize, scores: &mut [f64]) -> Option<()> {
        let (units, rows) = (layer.biases.len(), self.0.len() / layer.features);
        let mut sums = vec![[0.0; RUN]; units];
        for (row, scores) in (first..).step_by(RUN).zip(scores.chunks_mut(RUN * units)) {
            let length = scores.len() / units;
            let column = |feature: usize| &self.0[feature * rows + row..][..length];
            sums.fill([0.0; RUN]);
            // Four columns at a time spare most of the writes. Past the last, they have no weight.
            for feature in (0..layer.features).step_by(4) {
                let [a, b, c, d] = [0, 1, 2, 3].map(|k| column((feature + k) % layer.features));
                for (sums, weights) in sums.iter_mut().zip(layer.weights.chunks(layer.features)) {
                    let w = [0, 1, 2, 3].map(|k| weights.get(feature + k).map_or(0.0, |&w| w));
                    for (at, sum) in sums[..length].iter_mut().enumerate() {
                        let x: [f64; 4] = [a[at], b[at], c[at], d[at]].map(T::into);
                        *sum += (x[0] * w[0] + x[1] * w[1]) + (x[2] * w[2] + x[3] * w[3]);
                    }
                }
            }
            for (unit, (sums, bias)) in sums.iter().zip(layer.biases).enumerate() {
                let scores = scores.chunks_exact_mut(units);
                scores.zip(sums).for_each(|(scores, sum)| scores[unit] = sum + bias);
            }
        }
        Some(())
    }
}

struct Sparse<'a, T, I> {
    values: &'a [T],
    offsets: &'a [I],
    indices: &'a [I],
}

impl<T: Value, I: Copy + Into<i64> + Sync> Features for Sparse<'_, T, I> {
    #[inline(always)]
    fn score(&self, layer: &Layer<'_>, first: usize, scores: &mut [f64]) -> Option<()> {
        let position = |index: &I| (*index).into() as usize;
        for (row, scores) in (first..).zip(scores.chunks_exact_mut(layer.biases.len())) {
            let span = position(self.offsets.get(row)?)..position(self.offsets.get(row + 1)?);
            let features = self.indices.get(span.clone())?.iter().map(position);
            let entries = features.zip(self.values.get(span)?.iter().map(|&value| value.into()));
            let dot = |weights: &[f64]| {
                entries.clone().try_fold(0.0, |sum, (j, value)| Some(sum + value * weights.get(j)?))
            };
            layer.score_row(entries.clone(), dot, scores)?;
        }
        Some(())
    }
}

/// Scores some rows with the widest vectors at hand, and returns whether all scores are finite.
fn score_part(x: &impl Features, layer: &Layer<'_>, first: usize, to: &mut [f64]) -> Option<bool> {
    #[inline(always)]
    fn any(x: &impl Features, layer: &Layer<'_>, first: usize, to: &mut [f64]) -> Option<bool> {
        x.score(layer, first, to)?;
        Some(to.iter().fold(true, |all, score| all & score.is_finite()))
    }
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn avx(x: &impl Features, layer: &Layer<'_>, first: usize, to: &mut [f64]) -> Option<bool> {
            any(x, layer, first, to)
        }
        // SAFETY: the processor has AVX2.
        return unsafe { avx(x, layer, first, to) };
    }
    any(x, layer, first, to)
}

/// Scores all rows, in steps of so many, on all threads unless one step takes them all.
fn score_all(
    features: impl Features,
    layer: &Layer<'_>,
    step: usize,
    mut scores: PyReadwriteArray2<'_, f64>,
) -> PyResult<bool> {
    let (py, scores, size) = (scores.py(), scores.as_slice_mut()?, step * layer.biases.len());
    let is_finite = if scores.len() <= size {
        score_part(&features, layer, 0, scores)
    } else {
        let (pool, parts) = (pool()?, scores.par_chunks_mut(size).enumerate());
        let parts = parts.map(|(at, scores)| score_part(&features, layer, at * step, scores));
        py.detach(|| pool.install(|| parts.try_reduce(|| true, |a, b| Some(a && b))))
    };
    is_finite.ok_or_else(|| PyValueError::new_err("the sparse matrix has an index out of range"))
}

/// Sets the scores of a dense matrix, and returns whether all are finite.
#[pyfunction]
pub fn score_dense(
    values: Values<'_>,
    by_column: bool,
    weights: PyReadonlyArray1<'_, f64>,
    biases: PyReadonlyArray1<'_, f64>,
    scores: PyReadwriteArray2<'_, f64>,
) -> PyResult<bool> {
    let layer = Layer::new(weights.as_slice()?, biases.as_slice()?);
    let step = TASK.div_ceil(layer.weights.len());
    let entries = scores.as_array().nrows() * layer.features;
    let (layer, step) = match by_column {
        true => (layer, step.next_multiple_of(RUN)),
        false => (layer.for_rows(entries), step),
    };
    match (values, by_column) {
        (Values::Doubles(x), false) => score_all(ByRow(x.as_slice()?), &layer, step, scores),
        (Values::Singles(x), false) => score_all(ByRow(x.as_slice()?), &layer, step, scores),
        (Values::Doubles(x), true) => score_all(ByColumn(x.as_slice()?), &layer, step, scores),
        (Values::Singles(x), true) => score_all(ByColumn(x.as_slice()?), &layer, step, scores),
    }
}

/// Sets the scores of a matrix in compressed sparse rows, and returns whether all are finite.
#[pyfunction]
pub fn score_sparse(
    values: Values<'_>,
    structure: Structure<'_>,
    weights: PyReadonlyArray1<'_, f64>,
    biases: PyReadonlyArray1<'_, f64>,
    scores: PyReadwriteArray2<'_, f64>,
) -> PyResult<bool> {
    let layer = Layer::new(weights.as_slice()?, biases.as_slice()?);
    let (rows, units) = scores.as_array().dim();
    macro_rules! score {
        ($values:expr, $offsets:expr, $indices:expr) => {{
            let (offsets, indices) = ($offsets.as_slice()?, $indices.as_slice()?);
            let features = Sparse { values: $values.as_slice()?, offsets, indices };
            let step = TASK.div_ceil(units * (1 + indices.len() / rows.max(1)));
            score_all(features, &layer.for_rows(indices.len()), step, scores)
        }};
    }
    match (values, structure) {
        (Values::Doubles(values), Structure::Narrow(at, of)) => score!(values, at, of),
        (Values::Doubles(values), Structure::Wide(at, of)) => score!(values, at, of),
        (Values::Singles(values), Structure::Narrow(at, of)) => score!(values, at, of),
        (Values::Singles(values), Structure::Wide(at, of)) => score!(values, at, of),
    }
}
