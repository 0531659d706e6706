//! The curvature of some rows, as a matrix to multiply by. What its products share stays on the card.

use std::cell::RefCell;
use std::slice::from_ref;

use wgpu::Buffer;

use super::dispatch::{Batch, Mat};
use super::flight::Words;
use super::input::Input;
use super::layered::{Kept, Layered};
use super::operations::{Form, Slots, in_range};
use super::pool::Lease;
use super::session::single;
use crate::backend::Weighted;
use crate::{CurvatureKind, Result, Sample};

pub(super) struct Product<'a> {
    layered: Layered<'a>,
    pub x: Words,
    pub sample: Sample,
    kind: CurvatureKind,
    /// Rows that stand for the sample, with their curvatures.
    given: Option<(Sample, Words)>,
    /// For each batch, once it has been found, and the buffers of all that.
    kept: Vec<Kept>,
    leases: Vec<Lease>,
}

/// The batches of the rows, and where their sums go.
pub(super) type Plan<'a> = (Vec<Batch<'a>>, Slots);

impl<'a> Product<'a> {
    pub fn new(layered: Layered<'a>, x: Words, sample: &Sample, kind: CurvatureKind) -> Self {
        Self {
            layered,
            x,
            sample: sample.clone(),
            kind,
            given: None,
            kept: Vec::new(),
            leases: Vec::new(),
        }
    }

    /// With any `rows` in place of the sample. The problem must then be linear.
    pub fn thinned(self, rows: Option<&Weighted>) -> Self {
        Self { given: rows.map(|rows| (rows.rows.clone(), single(&rows.coefficients))), ..self }
    }

    fn rows(&self) -> &Sample {
        self.given.as_ref().map_or(&self.sample, |(rows, _)| rows)
    }

    /// About the values that a product reads.
    pub fn values(&self) -> usize {
        let Layered { session, shape } = self.layered;
        let chunk = &session.store.chunks[0];
        let each = if chunk.structure.is_some() { 16 * shape.units() } else { 2 };
        self.rows().len()
            * (each * chunk.mean_row() + (shape.dimension() - shape.first_layer()) / 4)
    }

    pub fn plan(&self) -> Result<Plan<'a>> {
        let batches = Input::batches(self.layered.session, self.layered.shape, self.rows())?;
        let slots = Slots::new(batches.len(), self.layered.shape.dimension());
        Ok((batches, slots))
    }

    /// Once the curvatures are known, only a network looks at x again.
    fn point(&self) -> Result<Vec<Mat>> {
        let Layered { session, shape } = self.layered;
        let is_needed = !shape.is_linear() || self.kept.is_empty() && self.given.is_none();
        let x = if is_needed { session.send_words("x", &self.x)? } else { session.own("x", 0)? };
        Ok(self.layered.layers(&x, 0))
    }

    /// Finds what the products share for the batch `at` some place in the plan, unless that is known.
    fn keep(&mut self, at: usize, batch: &Batch<'_>, input: &Input<'_>, x: &[Mat]) -> Result<()> {
        let (layered, kind, leases) = (self.layered, self.kind, RefCell::new(Vec::new()));
        let (session, units) = (layered.session, layered.shape.units());
        let hold = |lease: Lease| Buffer::clone(leases.borrow_mut().push_mut(lease));
        self.kept.push(match &self.given {
            _ if at < self.kept.len() => return Ok(()),
            Some((_, all)) => {
                let own = if all.len() == batch.len * units {
                    all.clone()
                } else {
                    all[batch.position * units..][..batch.len * units].to_vec().into()
                };
                let curvatures = Mat::new(&hold(session.lease_with(own)?), 0, batch.len, units);
                Kept { hidden: Vec::new(), curvatures, slopes: None }
            }
            None => {
                let memory = &|_, _, len: usize| session.lease(len).map(hold);
                let (hidden, scores) = layered.forward(input, x, memory)?;
                let link = |kind| {
                    layered.link(from_ref(batch), &scores, kind, memory).map(|found| found.0)
                };
                let whole = !layered.shape.is_linear() && kind == CurvatureKind::Hessian;
                let slopes = whole.then(|| link(None)).transpose()?;
                Kept { hidden, curvatures: link(Some(kind))?, slopes }
            }
        });
        self.leases.extend(leases.into_inner());
        Ok(())
    }

    /// Adds the rows' products with a vector to the slots of `sums`.
    pub fn record(
        &mut self,
        (batches, slots): &Plan<'_>,
        vector: &Mat,
        sums: &Buffer,
    ) -> Result<()> {
        let (layered, x) = (self.layered, self.point()?);
        let vector = layered.layers(&vector.buffer, vector.view.offset as usize);
        for (at, batch) in batches.iter().enumerate() {
            let input = Input::new(layered.session, layered.shape, batch)?;
            self.keep(at, batch, &input, &x)?;
            layered.add_product(
                &input,
                [&x, &vector],
                &self.kept[at],
                &layered.layers(sums, slots.offset(at)),
            )?;
        }
        Ok(())
    }

    /// For each score of a linear problem, the sums of the columns and those of their squares, with each row
    /// weighted by its curvature in that score alone.
    pub fn column_sums(&mut self) -> Result<[Buffer; 2]> {
        let (layered @ Layered { session, shape }, x) = (self.layered, self.point()?);
        let sums = [
            session.zeros("products", shape.dimension())?,
            session.zeros("squares", shape.dimension())?,
        ];
        for (at, batch) in self.plan()?.0.iter().enumerate() {
            let (input, own) = (
                Input::new(session, shape, batch)?,
                session.matrix("change", batch.len, shape.units())?,
            );
            self.keep(at, batch, &input, &x)?;
            session.diagonals(&self.kept[at].curvatures, &own);
            for (sums, form) in sums.iter().zip([Form::Plain, Form::Squared]) {
                input.add(session, &own, &layered.layers(sums, 0)[0], form)?;
            }
        }
        Ok(sums)
    }

    /// Sets `out` to the sum of the rows' products with `vector`, times a `factor`.
    pub fn times(&mut self, vector: &[f64], factor: f64, out: &mut [f64]) -> Result<()> {
        let (session, plan) = (self.layered.session, self.plan()?);
        let (size, vector) = in_range(vector);
        let record = |result: &Buffer| {
            self.record(
                &plan,
                &Mat::new(&session.send_words("vector", &vector)?, 0, 1, vector.len()),
                result,
            )
        };
        let outcome = session.evaluate_with(plan.1.len(), record, |result| {
            plan.1.total(result, 0, size * factor, out)
        });
        // What a failed evaluation was to keep may not be there.
        outcome.inspect_err(|_| self.kept.clear())
    }
}
