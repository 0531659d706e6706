//! The products with the rows that know no loss.

use std::rc::Rc;

use super::dispatch::{Batch, Mat};
use super::input::Input;
use super::operations::{Factor, Form, Slots, in_range};
use super::session::Session;
use crate::backend::{Products, Weighted, triangle};
use crate::predictor::Shape;
use crate::{Curvature, Result, Sample};

pub(super) struct GpuProducts<'a> {
    pub session: Rc<Session<'a>>,
    pub shape: Shape,
}

impl GpuProducts<'_> {
    fn batches(&self, sample: &Sample, width: usize, work: usize) -> Result<Vec<Batch<'_>>> {
        Input::batches(&self.session, &self.shape, sample, width, work)
    }

    fn layer(&self, buffer: &wgpu::Buffer, offset: usize) -> Mat {
        Mat::new(buffer, offset, self.shape.units(), self.shape.stride())
    }

    /// Uploads the coefficients of a batch.
    fn coefficients(&self, rows: &Weighted, batch: &Batch<'_>) -> Result<Mat> {
        let own = &rows.coefficients[batch.position * rows.per_row..][..batch.len * rows.per_row];
        let buffer = self.session.store.gpu.storage(4 * own.len())?;
        self.session.write(&buffer, &Vec::from_iter(own.iter().map(|&c| c as f32)));
        Ok(Mat::new(&buffer, 0, batch.len, rows.per_row))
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
        let order = 1 + columns.map_or(self.shape.features, <[u32]>::len);
        let (session, padded) = (&self.session, order.next_multiple_of(4));
        let (width, sparse) = (per_row * padded, session.store.columns.is_some());
        let batches = self.batches(sample, if sparse { order } else { 0 }, width * order)?;
        let slots = Slots::new(batches.len(), order * width);
        let result = session.evaluate(slots.len(), |result| {
            let chosen = columns.map(|columns| self.send_columns(columns)).transpose()?;
            for (at, batch) in batches.iter().enumerate() {
                let factors = coefficients(batch)?;
                let sums = Mat::new(result, slots.offset(at), order, width).adding();
                if sparse && columns.is_none() && per_row == 1 && 4 * batch.chunk.mean_row() < order
                {
                    session.sparse_backward(batch, &factors, &sums.left(order), Form::Gram)?;
                    continue;
                }
                let left = match &chosen {
                    _ if sparse => {
                        let places = chosen.as_ref().map(|places| (places, order - 1));
                        Factor::Matrix(session.expand(batch, places)?.transposed())
                    }
                    Some(chosen) => Factor::Chosen(batch, chosen),
                    None => Factor::Columns(batch),
                };
                session.multiply(&left, &factors, &sums, Form::Gram)?;
            }
            Ok(())
        })?;
        let (square, mut sums) =
            (slots.mean(&result, 1), Vec::with_capacity(triangle(order) * per_row));
        for (i, j) in (0..order).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            sums.extend(square[i * width + j..].iter().step_by(padded).take(per_row));
        }
        Ok(sums)
    }

    /// Some columns, as [`Session::expand`] takes them if the rows are sparse, and else as
    /// [`Factor::Chosen`] does.
    fn send_columns(&self, columns: &[u32]) -> Result<wgpu::Buffer> {
        if self.session.store.columns.is_some() {
            let mut places = vec![-1.0; self.shape.features];
            (0..).zip(columns).for_each(|(place, &j)| places[j as usize] = f64::from(place));
            return self.session.send("places", &places);
        }
        let list = self.session.scratch("chosen", columns.len() + 1)?;
        self.session.write(&list, &[columns, &[0]].concat());
        Ok(list)
    }

    /// The `width` numbers that `record` writes for each row, read back a few batches at a time.
    /// `vectors` are uploaded for it.
    pub fn for_each_row(
        &self,
        sample: &Sample,
        width: usize,
        vectors: [&[f64]; 2],
        record: impl Fn(&Batch<'_>, &Input<'_>, [&wgpu::Buffer; 2], &Mat) -> Result<()>,
    ) -> Result<Vec<f64>> {
        let (session, batches, mut found) =
            (&self.session, self.batches(sample, 0, 0)?, Vec::new());
        let slab = |batch: &Batch<'_>| batch.position * width / session.store.scratch;
        for batches in batches.chunk_by(|a, b| slab(a) == slab(b)) {
            let len = width * batches.iter().map(|batch| batch.len).sum::<usize>();
            let result = session.evaluate(len, |result| {
                let sent = [&session.send("x", vectors[0])?, &session.send("vector", vectors[1])?];
                batches.iter().try_for_each(|batch| {
                    let out = Mat::new(
                        result,
                        (batch.position - batches[0].position) * width,
                        batch.len,
                        width,
                    );
                    record(batch, &Input::new(session, &self.shape, batch)?, sent, &out)
                })
            })?;
            found.extend(result.into_iter().map(f64::from));
        }
        Ok(found)
    }
}

impl Products for GpuProducts<'_> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        in_range(layer, |layer| {
            self.for_each_row(
                sample,
                self.shape.units(),
                [layer, &[]],
                |_, input, [layer, _], out| {
                    input.apply(&self.session, &self.layer(layer, 0), out, Form::Plain)
                },
            )
        })
    }

    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>> {
        let (session, batches) = (&self.session, self.batches(&rows.rows, 0, 0)?);
        let slots = Slots::new(batches.len(), self.shape.first_layer());
        let form = if squared { Form::Squared } else { Form::Plain };
        let result = session.evaluate(slots.len(), |result| {
            batches.iter().enumerate().try_for_each(|(at, batch)| {
                let (factors, sums) =
                    (self.coefficients(rows, batch)?, self.layer(result, slots.offset(at)));
                Input::new(session, &self.shape, batch)?.add(session, &factors, &sums, form)
            })
        })?;
        Ok(slots.mean(&result, 1))
    }

    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        let (session, rows, mut kept) = (&self.session, rows.clone(), Vec::new());
        let mut multiply = move |vector: &[f64]| {
            let batches = self.batches(&rows.rows, 0, 0)?;
            let slots = Slots::new(batches.len(), vector.len());
            let result = session.evaluate(slots.len(), |result| {
                let vector = self.layer(&session.send("vector", vector)?, 0);
                for (at, batch) in batches.iter().enumerate() {
                    if at == kept.len() {
                        kept.push(self.coefficients(&rows, batch)?);
                    }
                    let input = Input::new(session, &self.shape, batch)?;
                    let change = session.matrix("change", batch.len, rows.per_row)?;
                    input.apply(session, &vector, &change, Form::Plain)?;
                    session.bend(&kept[at], &change);
                    input.add(
                        session,
                        &change,
                        &self.layer(result, slots.offset(at)),
                        Form::Plain,
                    )?;
                }
                Ok(())
            });
            Ok(slots.mean(&result.inspect_err(|_| kept.clear())?, 1))
        };
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            in_range(vector, &mut multiply).map(|sums| product.copy_from_slice(&sums))
        }))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        let columns = (columns.len() < self.shape.features).then_some(columns);
        self.gram_by(&rows.rows, columns, rows.per_row, |batch| self.coefficients(rows, batch))
    }
}
