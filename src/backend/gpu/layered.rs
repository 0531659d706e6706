//! The general path: any problem on any rows, as products with its layers.

use std::slice::from_ref;

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::input::Input;
use super::operations::{Factor, Form, Slots};
use super::session::Session;
use super::shader::{Kernel, Params, View};
use crate::backend::descent::Square;
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// The modes of `activate.wgsl`.
#[derive(Clone, Copy)]
enum Activate {
    Apply,
    TimesSlope,
    AddBend,
}

/// Gives a buffer of some floats, for a named use in the layer at some depth.
type Memory<'a> = &'a dyn Fn(&'static str, usize, usize) -> Result<Buffer>;

/// What the products with one curvature share, for a batch.
struct Kept {
    /// The activations of the hidden layers, each ending in a column of ones.
    hidden: Vec<Mat>,
    curvatures: Mat,
    /// For the Hessian of a network.
    slopes: Option<Mat>,
}

#[derive(Clone, Copy)]
pub(super) struct Layered<'a> {
    pub session: &'a Session<'a>,
    pub shape: &'a Shape,
}

/// The curvature of a sample at a point, as a matrix to multiply by.
pub(super) struct Product<'a> {
    layered: Layered<'a>,
    x: Vec<f64>,
    sample: Sample,
    kind: CurvatureKind,
    /// For each batch, once the first product has found it.
    kept: Vec<Kept>,
}

impl<'a> Product<'a> {
    pub fn new(layered: Layered<'a>, x: &[f64], sample: &Sample, kind: CurvatureKind) -> Self {
        Self { layered, x: x.into(), sample: sample.clone(), kind, kept: Vec::new() }
    }

    pub fn rows(&self) -> usize {
        self.sample.len()
    }

    /// The batches of the sample, and where their sums go.
    pub fn plan(&self) -> Result<(Vec<Batch<'a>>, Slots)> {
        let batches = Input::batches(self.layered.session, self.layered.shape, &self.sample, 0, 0)?;
        let slots = Slots::new(batches.len(), self.x.len());
        Ok((batches, slots))
    }

    /// Adds the rows' products with the vector at the start of one buffer to the slots of another.
    pub fn record(
        &mut self,
        (batches, slots): &(Vec<Batch<'_>>, Slots),
        vector: &Buffer,
        sums: &Buffer,
    ) -> Result<()> {
        let Self { layered, kind, .. } = *self;
        let (session, is_network) = (layered.session, layered.shape.layers.len() > 1);
        let own = &|_, _, len: usize| session.store.gpu.storage(4 * len);
        // Once the curvatures are kept, only a network looks at x again.
        let x = if self.kept.is_empty() || is_network { &self.x[..] } else { &[] };
        let [x, vector] = [&session.send("x", x)?, vector].map(|buffer| layered.layers(buffer, 0));
        for (at, batch) in batches.iter().enumerate() {
            let input = Input::new(session, layered.shape, batch)?;
            if at == self.kept.len() {
                let (hidden, scores) = layered.forward(&input, &x, own)?;
                let link =
                    |kind| layered.link(from_ref(batch), &scores, kind, own).map(|found| found.0);
                let whole = is_network && kind == CurvatureKind::Hessian;
                let slopes = whole.then(|| link(None)).transpose()?;
                self.kept.push(Kept { hidden, curvatures: link(Some(kind))?, slopes });
            }
            let sums = layered.layers(sums, slots.offset(at));
            layered.add_product(&input, [&x, &vector], &self.kept[at], &sums)?;
        }
        Ok(())
    }

    /// Drops what was kept by an evaluation that failed.
    pub fn forget(&mut self) {
        self.kept.clear();
    }

    /// The mean product with `vector`.
    pub fn times(&mut self, vector: &[f64]) -> Result<Vec<f64>> {
        let (session, plan) = (self.layered.session, self.plan()?);
        let result = session.evaluate(plan.1.len(), |result| {
            self.record(&plan, &session.send("vector", vector)?, result)
        });
        Ok(plan.1.mean(&result.inspect_err(|_| self.forget())?, self.rows()))
    }
}

impl Layered<'_> {
    /// Parameters or their derivatives, with a row for each unit.
    pub fn layers(self, buffer: &Buffer, offset: usize) -> Vec<Mat> {
        let layers = self.shape.layers.iter();
        layers
            .map(|layer| Mat::new(buffer, offset + layer.start, layer.units, layer.stride()))
            .collect()
    }

    /// Room for the outputs of a layer, and in a hidden one for the next layer's constant input.
    fn level(
        self,
        memory: Memory<'_>,
        name: &'static str,
        depth: usize,
        rows: usize,
    ) -> Result<Mat> {
        let columns =
            self.shape.layers[depth].units + usize::from(depth + 1 < self.shape.layers.len());
        Ok(Mat::new(&memory(name, depth, rows * columns)?, 0, rows, columns))
    }

    fn scratch(self, name: &'static str, depth: usize, rows: usize) -> Result<Mat> {
        self.level(&|name, depth, len| self.session.scratch_at(name, depth, len), name, depth, rows)
    }

    /// out = δ W.
    fn back(self, delta: &Mat, layer: &Mat, out: &Mat) -> Result<()> {
        self.session.multiply(&Factor::Matrix(delta.left(layer.rows)), layer, out, Form::Plain)
    }

    fn activate(self, mode: Activate, out: &Mat, inputs: &[&Mat]) {
        let mut dispatch = Dispatch::new(Kernel::Activate, out).with(
            mode as u32,
            self.shape.activation as usize,
            0,
        );
        dispatch.buffers[4..]
            .iter_mut()
            .zip(inputs)
            .for_each(|(slot, input)| *slot = Some(input.buffer.clone()));
        self.session.push(dispatch);
    }

    /// The activations of the hidden layers, and the scores.
    fn forward(self, input: &Input<'_>, x: &[Mat], memory: Memory<'_>) -> Result<(Vec<Mat>, Mat)> {
        let first = |out: &Mat| input.apply(self.session, &x[0], out, Form::Plain);
        self.forward_from(input.rows(), first, x, memory)
    }

    /// The same for so many rows, given a function that applies the first layer to them.
    fn forward_from(
        self,
        rows: usize,
        first: impl FnOnce(&Mat) -> Result<()>,
        x: &[Mat],
        memory: Memory<'_>,
    ) -> Result<(Vec<Mat>, Mat)> {
        let level = |depth: usize| match depth + 1 < x.len() {
            true => self.level(memory, "level", depth, rows),
            false => self.scratch("level", depth, rows),
        };
        let (mut hidden, mut outputs) = (Vec::new(), level(0)?);
        first(&outputs)?;
        for (depth, layer) in x.iter().enumerate().skip(1) {
            self.activate(Activate::Apply, &outputs, &[]);
            hidden.push(std::mem::replace(&mut outputs, level(depth)?));
            Input::of(&hidden[depth - 1]).apply(self.session, layer, &outputs, Form::Plain)?;
        }
        Ok((hidden, outputs))
    }

    /// The weighted curvatures of some kind or else the slopes, and a column of partial sums of the
    /// weighted losses.
    fn link(
        self,
        batches: &[Batch<'_>],
        scores: &Mat,
        kind: Option<CurvatureKind>,
        memory: Memory<'_>,
    ) -> Result<(Mat, Mat)> {
        let (len, groups) =
            (scores.rows * scores.columns, |batch: &Batch<'_>| batch.len.div_ceil(64));
        let buffer = memory("link", 0, len + batches.iter().map(groups).sum::<usize>())?;
        let factors = Mat::new(&buffer, 0, scores.rows, scores.columns);
        let mode = match kind {
            None => 0,
            Some(CurvatureKind::GaussNewton) => 1,
            Some(CurvatureKind::Hessian) => 2,
        };
        let (kernel, mut end) = (Kernel::Link(self.shape.loss()), len);
        for batch in batches {
            let own = rows_of(scores, batch, batches);
            let dispatch = Dispatch::new(kernel, &factors).on(batch).a(&own).with(mode, 0, 0);
            let params =
                Params { out: View { offset: end as u32, ..View::default() }, ..dispatch.params };
            self.session.push(Dispatch { params, groups: groups(batch), ..dispatch });
            end += groups(batch);
        }
        Ok((factors, Mat::new(&buffer, len, end - len, 1)))
    }

    /// The weighted curvatures of a batch, in scratch memory.
    pub fn curvatures(
        self,
        batch: &Batch<'_>,
        input: &Input<'_>,
        x: &[Mat],
        kind: CurvatureKind,
    ) -> Result<Mat> {
        let scratch = &|name, depth, len| self.session.scratch_at(name, depth, len);
        Ok(self.link(from_ref(batch), &self.forward(input, x, scratch)?.1, Some(kind), scratch)?.0)
    }

    /// The mean gradient if it is wanted, followed by the mean loss.
    pub fn evaluate(self, x: &[f64], sample: &Sample, with_gradient: bool) -> Result<Vec<f64>> {
        let (session, batches) =
            (self.session, Input::batches(self.session, self.shape, sample, 0, 0)?);
        let len = if with_gradient { x.len() } else { 0 };
        let slots = Slots::new(batches.len(), len + 1);
        let result = session.evaluate(slots.len(), |result| {
            let x = self.layers(&session.send("x", x)?, 0);
            batches.iter().enumerate().try_for_each(|(at, batch)| {
                let loss = Mat::new(result, slots.offset(at) + len, 1, 1);
                let sums = with_gradient.then(|| self.layers(result, slots.offset(at)));
                self.add_gradient(from_ref(batch), &x, &loss, sums.as_deref())
            })
        })?;
        Ok(slots.mean(&result, sample.len()))
    }

    /// Adds the losses of some consecutive batches to `loss`, and their gradient to any `sums`. Their
    /// rows must fit the scratch memory together.
    pub fn add_gradient(
        self,
        batches: &[Batch<'_>],
        x: &[Mat],
        loss: &Mat,
        sums: Option<&[Mat]>,
    ) -> Result<()> {
        let (session, rows) = (self.session, batches.iter().map(|batch| batch.len).sum());
        let scratch = &|name, depth, len| session.scratch_at(name, depth, len);
        // Batches share the memory that sparse rows are expanded in, so only the last stays there.
        let mut last = None;
        let first = |out: &Mat| {
            batches.iter().try_for_each(|batch| {
                let input = last.insert(Input::new(session, self.shape, batch)?);
                input.apply(session, &x[0], &rows_of(out, batch, batches), Form::Plain)
            })
        };
        let (hidden, scores) = self.forward_from(rows, first, x, scratch)?;
        let (mut delta, losses) = self.link(batches, &scores, None, scratch)?;
        session.reduce(&losses, losses.rows, 1, &loss.adding());
        let Some(sums) = sums else { return Ok(()) };
        for (below, h) in hidden.iter().enumerate().rev() {
            Input::of(h).add(session, &delta, &sums[below + 1], Form::Plain)?;
            delta = self.descend(&delta, x, below, h)?;
        }
        batches.iter().rev().try_for_each(|batch| {
            let input = last.take().map_or_else(|| Input::new(session, self.shape, batch), Ok)?;
            input.add(session, &rows_of(&delta, batch, batches), &sums[0], Form::Plain)
        })
    }

    /// The errors of the hidden layer at depth `below`, whose activations are `h`, from those above it.
    fn descend(self, delta: &Mat, x: &[Mat], below: usize, h: &Mat) -> Result<Mat> {
        let back = self.scratch("back", below, h.rows)?;
        self.back(delta, &x[below + 1], &back)?;
        self.activate(Activate::TimesSlope, &back, &[h]);
        Ok(back)
    }

    /// Adds a batch's part of [`Losses::moments`](crate::backend::Losses::moments) to `sums`.
    pub fn add_moments(self, batch: &Batch<'_>, x: &[Mat], seed: u32, sums: &Buffer) -> Result<()> {
        let (session, kind) = (self.session, Some(CurvatureKind::GaussNewton));
        let scratch = &|name, depth, len| session.scratch_at(name, depth, len);
        let (hidden, scores) =
            self.forward(&Input::new(session, self.shape, batch)?, x, scratch)?;
        let mut errors = self.link(from_ref(batch), &scores, kind, scratch)?.0;
        let probe = Dispatch::new(Kernel::Probe, &errors).with(0, seed as usize, batch.position);
        session.push(probe.threads(batch.len));
        let add = |rows: &Mat, Square { start, skipped, order }| {
            let (seen, sum) =
                (rows.after(skipped).left(order), Mat::new(sums, start, order, order));
            session.multiply(&Factor::Matrix(seen.transposed()), &seen, &sum.adding(), Form::Plain)
        };
        for (depth, [of_inputs, of_errors]) in Square::all(self.shape).into_iter().enumerate().rev()
        {
            add(&errors, of_errors)?;
            if let Some(below) = depth.checked_sub(1) {
                add(&hidden[below], of_inputs)?;
                errors = self.descend(&errors, x, below, &hidden[below])?;
            }
        }
        Ok(())
    }

    /// Pearlmutter's product: `d_name` is the derivative of `name` along the vector.
    fn add_product(
        self,
        input: &Input<'_>,
        [x, vector]: [&[Mat]; 2],
        kept: &Kept,
        sums: &[Mat],
    ) -> Result<()> {
        let (session, rows, form) = (self.session, input.rows(), Form::Plain);
        let (mut d_hidden, mut d_delta) = (Vec::new(), self.scratch("change", 0, rows)?);
        input.apply(session, &vector[0], &d_delta, form)?;
        for (depth, h) in (1..).zip(&kept.hidden) {
            let d_h = std::mem::replace(&mut d_delta, self.scratch("change", depth, rows)?);
            self.activate(Activate::TimesSlope, &d_h, &[h]);
            Input::of(h).apply(session, &vector[depth], &d_delta, form)?;
            Input::of(&d_h).apply(session, &x[depth], &d_delta.adding(), form)?;
            d_hidden.push(d_h);
        }
        session.bend(&kept.curvatures, &d_delta);

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        let mut slopes = kept.slopes.clone();
        for (below, (h, d_h)) in kept.hidden.iter().zip(&d_hidden).enumerate().rev() {
            let (depth, d_back) = (below + 1, self.scratch("back change", below, rows)?);
            Input::of(h).add(session, &d_delta, &sums[depth], form)?;
            self.back(&d_delta, &x[depth], &d_back)?;
            if let Some(delta) = &slopes {
                Input::of(d_h).add(session, delta, &sums[depth], form)?;
                self.back(delta, &vector[depth], &d_back.adding())?;
            }
            self.activate(Activate::TimesSlope, &d_back, &[h]);
            if let Some(delta) = &mut slopes {
                let back = self.scratch("back", below, rows)?;
                self.back(delta, &x[depth], &back)?;
                self.activate(Activate::AddBend, &d_back, &[h, &back, d_h]);
                self.activate(Activate::TimesSlope, &back, &[h]);
                *delta = back;
            }
            d_delta = d_back;
        }
        input.add(session, &d_delta, &sums[0], form)
    }
}

/// The rows of one batch, in a matrix that has those of `all`.
fn rows_of(matrix: &Mat, batch: &Batch<'_>, all: &[Batch<'_>]) -> Mat {
    matrix.some_rows(batch.position - all[0].position, batch.len)
}
