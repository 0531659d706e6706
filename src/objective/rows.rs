//! The Hessian of a linear problem as a sum over rows, for those who build their own matrices of it.

use std::rc::Rc;

use super::Objective;
use crate::backend::{Survey, Weighted, triangle};
use crate::core::tuning;
use crate::{Curvature, CurvatureKind, Result, Sample};

/// This process's part of some rows, with their curvatures or other coefficients.
#[derive(Clone)]
pub(crate) struct Rows {
    pub weighted: Rc<Weighted>,
    /// The factor of every coefficient.
    pub share: f64,
}

impl Rows {
    pub fn new(rows: Sample, per_row: usize, coefficients: Vec<f64>, share: f64) -> Self {
        Self { weighted: Rc::new(Weighted { rows, per_row, coefficients }), share }
    }

    /// This process's rows.
    pub fn len(&self) -> usize {
        self.weighted.rows.len()
    }

    /// The same rows with other coefficients, which `fill` makes from each row's present ones.
    pub fn map(&self, per_row: usize, fill: impl Fn(&[f64], &mut [f64])) -> Self {
        let mut coefficients = vec![0.0; self.len() * per_row];
        let rows = self.weighted.coefficients.chunks(self.weighted.per_row);
        rows.zip(coefficients.chunks_mut(per_row)).for_each(|(row, out)| fill(row, out));
        Self::new(self.weighted.rows.clone(), per_row, coefficients, self.share)
    }

    /// The rows at some ascending positions, each with its coefficients times a factor.
    pub fn select(&self, chosen: impl IntoIterator<Item = (usize, f64)>) -> Self {
        let Weighted { rows, per_row, coefficients: all } = &*self.weighted;
        let (listed, chosen) = (rows.indices(), chosen.into_iter());
        let count = chosen.size_hint().0;
        let (mut kept, mut coefficients) =
            (Vec::with_capacity(count), Vec::with_capacity(count * per_row));
        for (at, factor) in chosen {
            kept.push(listed.map_or(at as u32, |rows| rows[at]));
            match per_row {
                1 => coefficients.push(factor * all[at]),
                _ => {
                    coefficients.extend(all[at * per_row..][..*per_row].iter().map(|c| factor * c))
                }
            }
        }
        let rows =
            if kept.len() == rows.len() { rows.clone() } else { Sample::from_ascending(kept) };
        Self::new(rows, *per_row, coefficients, self.share)
    }
}

/// An objective's sums over rows. Every method is collective, and every sum is in the device's
/// coordinates unless it says otherwise.
#[derive(Clone, Copy)]
pub(crate) struct ByRows<'a>(&'a Objective<'a>);

impl<'a> std::ops::Deref for ByRows<'a> {
    type Target = Objective<'a>;

    fn deref(&self) -> &Objective<'a> {
        self.0
    }
}

impl Objective<'_> {
    pub fn by_rows(&self) -> ByRows<'_> {
        ByRows(self)
    }
}

impl<'a> ByRows<'a> {
    /// The rows of a sample with their curvatures at `x`, as shares of the sample's mean. If
    /// `measured`, also their squared lengths, with each column scaled by its curvature when that of
    /// the loss has faded to this share of the nominal one. A sample is measured only once.
    pub fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        measured: Option<f64>,
    ) -> Result<(Rows, Rc<[f64]>)> {
        let (part, mut last) = (self.shard.part_of(sample), self.lengths.borrow_mut());
        let measures = measured.filter(|_| !last.0.is_clone_of(sample));
        let scales = measures.map_or(Vec::new(), |faded| self.inverse_squares(faded));
        let local = || self.on_device(x, |x| self.kernels().losses.survey(x, &part, kind, &scales));
        let Survey { curvatures, lengths } = self.locally(&part, local)?;
        if measures.is_some() {
            *last = (sample.clone(), lengths.into());
        }
        let share = self.normaliser / sample.len() as f64;
        Ok((Rows::new(part, self.shape.units(), curvatures, share), last.1.clone()))
    }

    /// The same rows, each with the least of its curvatures at `x` and with its score moved by `margin`
    /// either way.
    pub fn least_curvatures(&self, x: &[f64], rows: &Rows, margin: f64) -> Result<Rows> {
        let (part, mut least) = (&rows.weighted.rows, rows.weighted.coefficients.clone());
        for shift in [-margin, margin] {
            let mut moved = self.on_device(x, <[f64]>::to_vec);
            moved[self.shape.features] += shift;
            let survey = || self.kernels().losses.survey(&moved, part, CurvatureKind::Hessian, &[]);
            let found = self.locally(part, survey)?.curvatures;
            least.iter_mut().zip(found).for_each(|(least, found)| *least = least.min(found));
        }
        Ok(Rows::new(part.clone(), 1, least, rows.share))
    }

    /// All rows, with the coefficients that `fill` gives each from its position in the data and its
    /// scores at `x`. They count as shares of the weight.
    pub fn each_row(&self, x: &[f64], mut fill: impl FnMut(usize, &mut [f64])) -> Result<Rows> {
        let (part, data) = (self.shard.part_of(&Sample::all(self.summary.rows)), self.site.data);
        let mut scores = self.first_layer(x, &part)?;
        for (row, scores) in part.iter().zip(scores.chunks_mut(self.shape.units())) {
            scores.iter_mut().for_each(|score| *score += data.offset(row));
            fill(row, scores);
            scores.iter_mut().for_each(|coefficient| *coefficient *= data.weight(row));
        }
        Ok(Rows::new(part, self.shape.units(), scores, 1.0 / self.summary.total_weight()))
    }

    /// The inverse of each column's typical square, and a 1. The penalty counts as a part of the square,
    /// since a row has no leverage on a column that the penalty holds.
    fn inverse_squares(&self, faded: f64) -> Vec<f64> {
        let (summary, fading) = (&self.summary, faded * self.nominal_curvature());
        let inverse = |(column, &magnitude): (usize, &f32)| {
            let unseen = f64::from(magnitude).powi(2) / (4 * tuning::COLUMN_SAMPLE) as f64;
            let square = Some(summary.squares.mean_square(column)).filter(|&square| square > 0.0);
            let held = self.penalty.term(column).curvature()
                / fading
                / self.to_device.column(column).0.powi(2);
            1.0 / (square.unwrap_or(unseen).max(1e-6 * unseen) + held).max(1e-30)
        };
        summary.magnitudes.iter().enumerate().map(inverse).chain([1.0]).collect()
    }

    /// The outputs of the first layer at `x`, for this process's rows among `rows`, row by row.
    pub fn first_layer(&self, x: &[f64], rows: &Sample) -> Result<Vec<f64>> {
        let layer = &x[..self.shape.first_layer()];
        self.locally(rows, || {
            self.on_device(layer, |layer| self.kernels().products.times(layer, rows))
        })
    }

    /// Σ c z for each unit, or that with each element of z squared.
    pub fn add_rows(&self, rows: &Rows, squared: bool) -> Result<Vec<f64>> {
        let local = || self.kernels().products.add_rows(&rows.weighted, squared);
        self.summed(rows, self.shape.first_layer(), local)
    }

    /// See [`Products::gram`](crate::backend::Products::gram).
    pub fn gram(&self, rows: &Rows, columns: &[u32]) -> Result<Vec<f64>> {
        let len = triangle(columns.len() + 1) * rows.weighted.per_row;
        self.summed(rows, len, || self.kernels().products.gram(&rows.weighted, columns))
    }

    /// The Hessian, with the penalty's and in the method's coordinates, if the losses had only these
    /// rows and curvatures.
    pub fn hessian_of(&self, rows: &Rows) -> Result<Box<dyn Curvature + 'a>> {
        let local = || self.0.kernels().products.hessian(&rows.weighted);
        Ok(self.0.finish_matrix(
            self.0.shard.sum_of_matrices(f64::from(rows.len() > 0), local)?,
            rows.share,
        ))
    }

    /// What `local` finds of this process's rows, if it has any. A failure reaches all processes.
    fn locally<T: Default>(&self, rows: &Sample, local: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut found = T::default();
        let find = |_: &mut [f64]| local().map(|local| found = local).map(|()| rows.len() as f64);
        let visited = self.shard.sum(&[], f64::from(!rows.is_empty()), &mut [], find)?;
        self.visit(visited);
        Ok(found)
    }

    fn summed(
        &self,
        rows: &Rows,
        len: usize,
        local: impl FnOnce() -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let mut sums = self.locally(&rows.weighted.rows, local)?;
        sums.resize(len, 0.0);
        self.shard.sum_of_vectors(&[], rows.share, &mut sums, |_| Ok(())).map(|()| sums)
    }
}
