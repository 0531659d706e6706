//! The products with the rows that know no loss.

use std::rc::Rc;

use super::dispatch::{Batch, Mat};
use super::gram::Chosen;
use super::input::Input;
use super::layered::Layered;
use super::operations::{Form, Slots, in_range};
use super::product::Product;
use super::session::Session;
use crate::backend::{Products, Weighted, triangle};
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, Result, Sample};

pub(super) struct GpuProducts<'a> {
    pub session: Rc<Session<'a>>,
    pub shape: Shape,
}

impl GpuProducts<'_> {
    fn layer(&self, buffer: &wgpu::Buffer, offset: usize) -> Mat {
        Mat::new(buffer, offset, self.shape.units(), self.shape.stride())
    }

    /// [`Products::gram`] on some columns or all, with the coefficients that a function gives each
    /// batch on the device.
    pub fn gram_by(
        &self,
        sample: &Sample,
        columns: Option<&[u32]>,
        per_row: usize,
        coefficients: impl Fn(&Batch<'_>) -> Result<Mat>,
    ) -> Result<Vec<f64>> {
        let Self { session, shape } = self;
        let order = 1 + columns.map_or(shape.features, <[u32]>::len);
        let padded = order.next_multiple_of(4);
        let most = |chunk: &_| Input::most_rows_of_gram(session, shape, chunk, order, per_row);
        let (width, batches) = (per_row * padded, session.batches(sample, shape.features, most)?);
        let slots = Slots::new(batches.len(), order * width);
        let record = |result: &wgpu::Buffer| {
            let choose = |columns: &[u32]| {
                let list =
                    session.send_indices("chosen", [columns, &[shape.features as u32]].concat())?;
                Chosen::new(session, Mat::new(&list, 0, 1, order), shape.features)
            };
            let chosen = columns.map(choose).transpose()?;
            batches.iter().enumerate().try_for_each(|(at, batch)| {
                let sums = Mat::new(result, slots.offset(at), order, width);
                session.add_gram(batch, chosen.as_ref(), &coefficients(batch)?, &sums)
            })
        };
        let (mut sums, mut line) = (vec![0.0; triangle(order) * per_row], vec![0.0; order]);
        session.evaluate_with(slots.len(), record, |result| {
            for (i, k) in (0..order).flat_map(|i| (0..per_row).map(move |k| (i, k))) {
                slots.total(result, i * width + k * padded, 1.0, &mut line[..=i]);
                let places = sums[triangle(i) * per_row + k..].iter_mut().step_by(per_row);
                places.zip(&line[..=i]).for_each(|(place, sum)| *place = *sum);
            }
        })?;
        Ok(sums)
    }

    /// Lets `read` see the `width` numbers that `record` writes for each row, a few batches at a time.
    pub fn for_each_row(
        &self,
        sample: &Sample,
        width: usize,
        record: impl Fn(&Batch<'_>, &Input<'_>, &Mat) -> Result<()>,
        mut read: impl FnMut(&[f32]),
    ) -> Result<()> {
        let Self { session, shape } = self;
        let most = |chunk: &_| Input::most_rows(session, shape, chunk, width, 0);
        let slab = |batch: &Batch<'_>| batch.position * width / session.store.scratch;
        for batches in
            session.batches(sample, shape.features, most)?.chunk_by(|a, b| slab(a) == slab(b))
        {
            let len = width * batches.iter().map(|batch| batch.len).sum::<usize>();
            let record = |result: &wgpu::Buffer| {
                batches.iter().try_for_each(|batch| {
                    let out = Mat::new(
                        result,
                        (batch.position - batches[0].position) * width,
                        batch.len,
                        width,
                    );
                    record(batch, &Input::new(session, shape, batch)?, &out)
                })
            };
            session.evaluate_with(len, record, &mut read)?;
        }
        Ok(())
    }
}

impl Products for GpuProducts<'_> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (session, units, (size, layer)) = (&self.session, self.shape.units(), in_range(layer));
        let record = |_: &Batch<'_>, input: &Input<'_>, out: &Mat| {
            input.apply(
                session,
                &self.layer(&session.send_words("vector", &layer)?, 0),
                out,
                Form::Plain,
            )
        };
        let mut found = Vec::with_capacity(units * sample.len());
        self.for_each_row(sample, units, record, |part| {
            found.extend(part.iter().map(|&one| size * f64::from(one)))
        })?;
        Ok(found)
    }

    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>> {
        let Self { session, shape } = self;
        let batches = Input::batches(session, shape, &rows.rows)?;
        let (slots, mut sums) =
            (Slots::new(batches.len(), shape.first_layer()), vec![0.0; shape.first_layer()]);
        let form = if squared { Form::Squared } else { Form::Plain };
        let record = |result: &wgpu::Buffer| {
            batches.iter().enumerate().try_for_each(|(at, batch)| {
                let (factors, sums) =
                    (session.coefficients(rows, batch)?, self.layer(result, slots.offset(at)));
                Input::new(session, shape, batch)?.add(session, &factors, &sums, form)
            })
        };
        session
            .evaluate_with(slots.len(), record, |result| slots.total(result, 0, 1.0, &mut sums))?;
        Ok(sums)
    }

    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        let layered = Layered { session: &self.session, shape: &self.shape };
        let mut product =
            Product::new(layered, Default::default(), &rows.rows, CurvatureKind::Hessian)
                .thinned(Some(rows));
        Ok(Box::new(move |vector: &[f64], out: &mut [f64]| product.times(vector, 1.0, out)))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        let is_whole = columns.len() == self.shape.features && self.session.store.columns.is_none();
        let coefficients = |batch: &Batch<'_>| self.session.coefficients(rows, batch);
        self.gram_by(&rows.rows, (!is_whole).then_some(columns), rows.per_row, coefficients)
    }
}
