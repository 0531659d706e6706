//! The general path: any problem on any rows, as products with its layers.

use std::slice::from_ref;

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::input::Input;
use super::operations::{Factor, Finish, Form, Slots};
use super::session::{Session, single};
use super::shader::{Kernel, Params, View};
use crate::backend::descent::Square;
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// From this many parameters on, a gradient stays on the card too, for CG to start from.
const KEPT_GRADIENT: usize = 1 << 14;

/// Gives a buffer of some floats, for a named use in the layer at some depth.
pub(super) type Memory<'a> = &'a dyn Fn(&'static str, usize, usize) -> Result<Buffer>;

/// What the products with one curvature share, for a batch.
pub(super) struct Kept {
    /// The activations of the hidden layers, each ending in a column of ones.
    pub hidden: Vec<Mat>,
    pub curvatures: Mat,
    /// For the Hessian of a network.
    pub slopes: Option<Mat>,
}

#[derive(Clone, Copy)]
pub(super) struct Layered<'a> {
    pub session: &'a Session<'a>,
    pub shape: &'a Shape,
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

    /// out = δ W, without the column of the constant input, and with any finish.
    fn back(self, delta: &Mat, layer: &Mat, out: &Mat, finish: Option<Finish<'_>>) -> Result<()> {
        let (delta, out) = (Factor::Matrix(delta.left(layer.rows)), out.left(layer.columns - 1));
        self.session.multiply_and(&delta, layer, &out, (Form::Plain, finish))
    }

    /// Finishes a whole hidden level in a pass of its own.
    fn finish(self, level: &Mat, finish: Finish<'_>) {
        self.session.finish(&level.left(level.columns - 1), finish);
    }

    /// The activations of the hidden layers, and the scores.
    pub fn forward(
        self,
        input: &Input<'_>,
        x: &[Mat],
        memory: Memory<'_>,
    ) -> Result<(Vec<Mat>, Mat)> {
        let first =
            |out: &Mat, finish| input.apply_and(self.session, &x[0], out, (Form::Plain, finish));
        self.forward_from(input.rows(), first, x, memory)
    }

    /// The same for so many rows, given a function that applies the first layer to them.
    fn forward_from(
        self,
        rows: usize,
        first: impl FnOnce(&Mat, Option<Finish<'static>>) -> Result<()>,
        x: &[Mat],
        memory: Memory<'_>,
    ) -> Result<(Vec<Mat>, Mat)> {
        let level = |depth: usize| match depth + 1 < x.len() {
            true => self.level(memory, "level", depth, rows),
            false => self.scratch("level", depth, rows),
        };
        let finish =
            |depth: usize| (depth + 1 < x.len()).then_some(Finish::Activate(self.shape.activation));
        let (mut hidden, mut outputs) = (Vec::new(), level(0)?);
        first(&outputs, finish(0))?;
        for (depth, layer) in x.iter().enumerate().skip(1) {
            hidden.push(std::mem::replace(&mut outputs, level(depth)?));
            Input::of(&hidden[depth - 1]).apply_and(
                self.session,
                layer,
                &outputs,
                (Form::Plain, finish(depth)),
            )?;
        }
        Ok((hidden, outputs))
    }

    /// The scores of a batch, in scratch memory.
    pub fn scores(self, input: &Input<'_>, x: &[Mat]) -> Result<Mat> {
        Ok(self.forward(input, x, &|name, depth, len| self.session.scratch_at(name, depth, len))?.1)
    }

    /// The weighted curvatures of some kind or else the slopes, and a column of partial sums of the
    /// weighted losses.
    pub fn link(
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
        Ok(self.link(from_ref(batch), &self.scores(input, x)?, Some(kind), scratch)?.0)
    }

    /// The mean loss. It also sets the mean `gradient`, unless that is empty.
    pub fn evaluate(self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (session, batches) = (self.session, Input::batches(self.session, self.shape, sample)?);
        let (len, point, share, mut loss) =
            (gradient.len(), single(x), 1.0 / sample.len() as f64, [0.0]);
        let slots = Slots::new(batches.len(), len + 1);
        let record = |result: &Buffer| {
            let x = self.layers(&session.send_words("x", &point)?, 0);
            batches.iter().enumerate().try_for_each(|(at, batch)| {
                let loss = Mat::new(result, slots.offset(at) + len, 1, 1);
                let sums = (len > 0).then(|| self.layers(result, slots.offset(at)));
                self.add_gradient(from_ref(batch), &x, &loss, sums.as_deref())
            })?;
            // So long a result has a single slot.
            if len >= KEPT_GRADIENT {
                session.copy(
                    &Mat::new(result, 0, 1, len),
                    &Mat::new(&session.own("gradient", len)?, 0, 1, len),
                );
                session.last_gradient.replace(Some((point.clone(), sample.clone())));
            }
            Ok(())
        };
        session.evaluate_with(slots.len(), record, |result| {
            slots.total(result, 0, share, gradient);
            slots.total(result, len, share, &mut loss);
        })?;
        Ok(loss[0])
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
        let first = |out: &Mat, finish| {
            batches.iter().try_for_each(|batch| {
                let input = last.insert(Input::new(session, self.shape, batch)?);
                input.apply_and(
                    session,
                    &x[0],
                    &rows_of(out, batch, batches),
                    (Form::Plain, finish),
                )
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
        self.back(delta, &x[below + 1], &back, Some(Finish::TimesSlope(self.shape.activation, h)))?;
        Ok(back)
    }

    /// Adds a batch's part of [`Losses::moments`](crate::backend::Losses::moments) to `sums`.
    pub fn add_moments(self, batch: &Batch<'_>, x: &[Mat], seed: u32, sums: &Buffer) -> Result<()> {
        let (session, kind) = (self.session, Some(CurvatureKind::GaussNewton));
        let scratch = &|name, depth, len| session.scratch_at(name, depth, len);
        let (hidden, scores) =
            self.forward(&Input::new(session, self.shape, batch)?, x, scratch)?;
        let mut errors = self.link(from_ref(batch), &scores, kind, scratch)?.0;
        let probe = Dispatch::new(Kernel::Probe, &errors).with(
            self.shape.is_softmax().into(),
            seed as usize,
            batch.position,
        );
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
    pub fn add_product(
        self,
        input: &Input<'_>,
        [x, vector]: [&[Mat]; 2],
        kept: &Kept,
        sums: &[Mat],
    ) -> Result<()> {
        let (session, rows, form) = (self.session, input.rows(), Form::Plain);
        let activation = self.shape.activation;
        let (mut d_hidden, mut d_delta) = (Vec::new(), self.scratch("change", 0, rows)?);
        input.apply(session, &vector[0], &d_delta, form)?;
        for (depth, h) in (1..).zip(&kept.hidden) {
            let d_h = std::mem::replace(&mut d_delta, self.scratch("change", depth, rows)?);
            self.finish(&d_h, Finish::TimesSlope(activation, h));
            Input::of(h).apply(session, &vector[depth], &d_delta, form)?;
            Input::of(&d_h).apply(session, &x[depth], &d_delta.adding(), form)?;
            d_hidden.push(d_h);
        }
        // A score with a loss of its own is bent as if it were a row.
        let each = if self.shape.is_softmax() { d_delta.columns } else { 1 };
        let cut = |all: &Mat| Mat::new(&all.buffer, 0, all.rows * all.columns / each, each);
        session.bend(&kept.curvatures, &cut(&d_delta));

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        let mut slopes = kept.slopes.clone();
        for (below, (h, d_h)) in kept.hidden.iter().zip(&d_hidden).enumerate().rev() {
            let (depth, d_back) = (below + 1, self.scratch("back change", below, rows)?);
            Input::of(h).add(session, &d_delta, &sums[depth], form)?;
            self.back(&d_delta, &x[depth], &d_back, None)?;
            if let Some(delta) = &slopes {
                Input::of(d_h).add(session, delta, &sums[depth], form)?;
                self.back(delta, &vector[depth], &d_back.adding(), None)?;
            }
            self.finish(&d_back, Finish::TimesSlope(activation, h));
            if let Some(delta) = &mut slopes {
                let back = self.scratch("back", below, rows)?;
                self.back(delta, &x[depth], &back, None)?;
                self.finish(&d_back, Finish::AddBend(activation, [h, &back, d_h]));
                self.finish(&back, Finish::TimesSlope(activation, h));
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
