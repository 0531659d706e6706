//! The general path: any problem on any rows, as products with its layers.

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::input::Input;
use super::operations::{Factor, Form, Slots};
use super::session::Session;
use super::shader::{Kernel, Params, View};
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// The modes of `activate.wgsl`.
#[derive(Clone, Copy)]
enum Activate {
    Sigmoid,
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
                let link = |kind| layered.link(batch, &scores, kind, own).map(|found| found.0);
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
        let mut dispatch = Dispatch::new(Kernel::Activate, out).with(mode as u32, 0, 0);
        dispatch.buffers[4..]
            .iter_mut()
            .zip(inputs)
            .for_each(|(slot, input)| *slot = Some(input.buffer.clone()));
        self.session.push(dispatch);
    }

    /// The activations of the hidden layers, and the scores.
    fn forward(self, input: &Input<'_>, x: &[Mat], memory: Memory<'_>) -> Result<(Vec<Mat>, Mat)> {
        let level = |depth: usize| match depth + 1 < x.len() {
            true => self.level(memory, "level", depth, input.rows()),
            false => self.scratch("level", depth, input.rows()),
        };
        let (mut hidden, mut outputs) = (Vec::new(), level(0)?);
        input.apply(self.session, &x[0], &outputs, Form::Plain)?;
        for (depth, layer) in x.iter().enumerate().skip(1) {
            self.activate(Activate::Sigmoid, &outputs, &[]);
            hidden.push(std::mem::replace(&mut outputs, level(depth)?));
            Input::of(&hidden[depth - 1]).apply(self.session, layer, &outputs, Form::Plain)?;
        }
        Ok((hidden, outputs))
    }

    /// The weighted curvatures of some kind or else the slopes, and a column of partial sums of the
    /// weighted losses.
    fn link(
        self,
        batch: &Batch<'_>,
        scores: &Mat,
        kind: Option<CurvatureKind>,
        memory: Memory<'_>,
    ) -> Result<(Mat, Mat)> {
        let (len, groups) = (scores.rows * scores.columns, batch.len.div_ceil(64));
        let buffer = memory("link", 0, len + groups)?;
        let factors = Mat::new(&buffer, 0, scores.rows, scores.columns);
        let mode = match kind {
            None => 0,
            Some(CurvatureKind::GaussNewton) => 1,
            Some(CurvatureKind::Hessian) => 2,
        };
        let kernel = Kernel::Link(self.shape.loss());
        let dispatch = Dispatch::new(kernel, &factors).on(batch).a(scores).with(mode, 0, 0);
        let params =
            Params { out: View { offset: len as u32, ..View::default() }, ..dispatch.params };
        self.session.push(Dispatch { params, groups, ..dispatch });
        Ok((factors, Mat::new(&buffer, len, groups, 1)))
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
        Ok(self.link(batch, &self.forward(input, x, scratch)?.1, Some(kind), scratch)?.0)
    }

    /// The mean gradient if it is wanted, followed by the mean loss.
    pub fn evaluate(self, x: &[f64], sample: &Sample, with_gradient: bool) -> Result<Vec<f64>> {
        let (session, batches) =
            (self.session, Input::batches(self.session, self.shape, sample, 0, 0)?);
        let len = if with_gradient { x.len() } else { 0 };
        let slots = Slots::new(batches.len(), len + 1);
        let scratch = &|name, depth, len| session.scratch_at(name, depth, len);
        let result = session.evaluate(slots.len(), |result| {
            let x = self.layers(&session.send("x", x)?, 0);
            for (at, batch) in batches.iter().enumerate() {
                let input = Input::new(session, self.shape, batch)?;
                let (hidden, scores) = self.forward(&input, &x, scratch)?;
                let (mut delta, losses) = self.link(batch, &scores, None, scratch)?;
                let loss = Mat::new(result, slots.offset(at) + len, 1, 1).adding();
                session.reduce(&losses, losses.rows, 1, &loss);
                if !with_gradient {
                    continue;
                }
                let sums = self.layers(result, slots.offset(at));
                for (below, h) in hidden.iter().enumerate().rev() {
                    Input::of(h).add(session, &delta, &sums[below + 1], Form::Plain)?;
                    let back = self.scratch("back", below, batch.len)?;
                    self.back(&delta, &x[below + 1], &back)?;
                    self.activate(Activate::TimesSlope, &back, &[h]);
                    delta = back;
                }
                input.add(session, &delta, &sums[0], Form::Plain)?;
            }
            Ok(())
        })?;
        Ok(slots.mean(&result, sample.len()))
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
