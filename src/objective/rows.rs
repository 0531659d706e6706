//! The Hessian of a linear problem as a sum over rows, for those who build their own matrices of it.

use std::rc::Rc;

use super::Objective;
use crate::backend::{Survey, Weighted, triangle};
use crate::core::tuning;
use crate::{Curvature, CurvatureKind, Result, Sample};

/// This process's part of some rows, with their curvatures or other coefficients.
#[derive(Clone)]
pub(crate) struct Rows {
    pub weighted: Weighted,
    /// The factor of every coefficient.
    pub share: f64,
}

impl Rows {
    /// This process's rows.
    pub fn len(&self) -> usize {
        self.weighted.rows.len()
    }

    /// The same rows with other coefficients, which `fill` makes from each row's present ones.
    pub fn map(&self, per_row: usize, fill: impl Fn(&[f64], &mut [f64])) -> Self {
        let mut coefficients = vec![0.0; self.len() * per_row];
        let rows = self.weighted.coefficients.chunks(self.weighted.per_row);
        rows.zip(coefficients.chunks_mut(per_row)).for_each(|(row, out)| fill(row, out));
        Self {
            weighted: Weighted { rows: self.weighted.rows.clone(), per_row, coefficients },
            ..*self
        }
    }

    /// The rows at some ascending positions, each with its coefficients times a factor.
    pub fn select(&self, chosen: impl IntoIterator<Item = (usize, f64)>) -> Self {
        let Weighted { rows, per_row, coefficients: all } = &self.weighted;
        let (listed, mut kept, mut coefficients) = (rows.indices(), Vec::new(), Vec::new());
        for (at, factor) in chosen {
            kept.push(listed.map_or(at as u32, |rows| rows[at]));
            coefficients.extend(all[at * per_row..][..*per_row].iter().map(|c| factor * c));
        }
        let rows =
            if kept.len() == rows.len() { rows.clone() } else { Sample::from_ascending(kept) };
        Self { weighted: Weighted { rows, per_row: *per_row, coefficients }, ..*self }
    }
}

/// Every method here is collective, and every sum is in the device's coordinates unless it says
/// otherwise.
impl Objective<'_> {
    /// The rows of a sample with their curvatures at `x`, as shares of the sample's mean. If
    /// `measured`, also their squared lengths, with each column scaled to a mean square of 1.
    pub fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        measured: bool,
    ) -> Result<(Rows, Rc<[f64]>)> {
        let (part, mut last) = (self.shard.part_of(sample), self.lengths.borrow_mut());
        let measures = measured && !last.0.is_clone_of(sample);
        let scales = if measures { self.summary.inverse_squares() } else { Vec::new() };
        let local = || self.on_device(x, |x| self.kernels().losses.survey(x, &part, kind, &scales));
        let Survey { curvatures, lengths } = self.locally(&part, local)?;
        if measures {
            *last = (sample.clone(), lengths.into());
        }
        let weighted =
            Weighted { rows: part, per_row: self.shape.units(), coefficients: curvatures };
        Ok((Rows { weighted, share: self.normaliser / sample.len() as f64 }, last.1.clone()))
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

    /// See [`Products::gram`](crate::backend::Products::gram). Each row's coefficients are first
    /// turned into `per_row` others by `fill`.
    pub fn gram(
        &self,
        rows: &Rows,
        columns: &[u32],
        per_row: usize,
        fill: impl Fn(&[f64], &mut [f64]),
    ) -> Result<Vec<f64>> {
        let slab = tuning::COEFFICIENTS_AT_ONCE.div_ceil(per_row);
        let of_slab = |first: usize| {
            let part = (first..rows.len().min(first + slab)).map(|at| (at, 1.0));
            let part = (slab < rows.len()).then(|| rows.select(part));
            self.kernels()
                .products
                .gram(&part.as_ref().unwrap_or(rows).map(per_row, &fill).weighted, columns)
        };
        self.summed(rows, triangle(columns.len() + 1) * per_row, || {
            (slab..rows.len()).step_by(slab).try_fold(of_slab(0)?, |mut total, first| {
                total.iter_mut().zip(of_slab(first)?).for_each(|(total, sum)| *total += sum);
                Ok(total)
            })
        })
    }

    /// The Hessian, with the penalty's and in the method's coordinates, if the losses had only these
    /// rows and curvatures.
    pub fn hessian_of(&self, rows: &Rows) -> Result<Box<dyn Curvature + '_>> {
        let local = || self.kernels().products.hessian(&rows.weighted);
        Ok(self.finish_matrix(
            self.shard.sum_of_matrices(f64::from(rows.len() > 0), local)?,
            rows.share,
        ))
    }

    /// What `local` finds of this process's rows, if it has any. A failure reaches all processes.
    fn locally<T: Default>(&self, rows: &Sample, local: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut found = T::default();
        let find = |_: &mut [f64]| local().map(|local| found = local).map(|()| rows.len() as f64);
        let visited = self.shard.sum(&[], f64::from(!rows.is_empty()), &mut [], find)?;
        self.visited.update(|earlier| earlier + visited);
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
