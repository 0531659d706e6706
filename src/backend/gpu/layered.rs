//! The general path: any problem on any rows, as products with its layers.

use wgpu::Buffer;

use super::operations::{BATCH_ROWS, Factor, Form, SCRATCH, Slots};
use super::session::{Batch, Dispatch, Mat, Session};
use super::shader::{Kernel, Params, View};
use crate::backend::pairs;
use crate::problem::{Problem, Shape};
use crate::{CurvatureKind, Result, Sample};

/// The modes of `link.wgsl`.
#[derive(Clone, Copy)]
enum Link {
    Slope,
    Change,
    Diagonal,
    Factors,
}

/// The modes of `activate.wgsl`.
#[derive(Clone, Copy)]
enum Activate {
    Sigmoid,
    TimesSlope,
    AddBend,
}

/// What a pass adds up besides the loss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Nothing,
    Gradient,
    Diagonal,
}

/// A batch's rows, in the form that its products read.
enum Input<'a> {
    Dense(&'a Batch<'a>),
    Sparse(&'a Batch<'a>),
    Expanded(Mat),
}

/// What the forward pass finds. A network's `hidden` ends in a column of ones.
pub(super) struct Activations {
    hidden: Option<Mat>,
    scores: Mat,
}

/// Parameters or their derivatives, with a row for each unit.
struct Layers {
    first: Mat,
    output: Mat,
}

#[derive(Clone, Copy)]
pub(super) struct Layered<'a> {
    pub session: &'a Session<'a>,
    pub shape: Shape,
}

impl<'a> Layered<'a> {
    fn layers(self, buffer: &Buffer, offset: usize) -> Layers {
        let Shape { units, classes, .. } = self.shape;
        Layers {
            first: Mat::new(buffer, offset, units, self.shape.stride()),
            output: Mat::new(buffer, offset + self.shape.first_layer(), classes, units + 1),
        }
    }

    /// Many units on rows that are not very sparse go faster by tiles than entry by entry.
    fn expands(self, mean_row: usize) -> bool {
        self.shape.units >= 4 && 32 * mean_row >= self.shape.features
    }

    /// `width` is that of any scratch matrix the caller adds, and `work` its multiplications per row.
    fn batches(self, sample: &Sample, width: usize, work: usize) -> Result<Vec<Batch<'a>>> {
        let shape = self.shape;
        self.session.batches(sample, shape.features, |chunk| {
            let mean_row = chunk.entries.div_ceil(chunk.rows.len());
            let (expanded, row_work) = match chunk.structure {
                Some(_) if self.expands(mean_row) => (shape.stride(), shape.first_layer()),
                Some(_) => (0, 256 * mean_row * shape.units),
                None => (0, shape.stride() * shape.units.max(16)),
            };
            let widest = width.max(expanded).max(shape.units + 1).max(shape.classes);
            BATCH_ROWS
                .min(SCRATCH / widest)
                .min((1 << 32) / (1 + work + row_work + shape.units * shape.classes))
        })
    }

    fn input<'b>(self, batch: &'b Batch<'b>) -> Result<Input<'b>> {
        Ok(match batch.chunk.structure {
            None => Input::Dense(batch),
            Some(_) if self.expands(batch.chunk.entries.div_ceil(batch.chunk.rows.len())) => {
                Input::Expanded(self.session.expand(batch)?)
            }
            Some(_) => Input::Sparse(batch),
        })
    }

    /// out = Z Wᵀ.
    fn apply(self, input: &Input<'_>, layer: &Mat, out: &Mat) -> Result<()> {
        let (weights, out) = (layer.transposed(), out.left(layer.rows));
        let rows = match input {
            Input::Dense(batch) => Factor::Rows(batch, false),
            Input::Expanded(rows) => Factor::Matrix(rows.clone()),
            Input::Sparse(batch) => {
                self.session.sparse_forward(batch, &weights, &out);
                return Ok(());
            }
        };
        self.session.multiply(&rows, &weights, &out, Form::Plain)
    }

    /// W += δᵀ Z.
    fn add(self, input: &Input<'_>, delta: &Mat, layer: &Mat, form: Form) -> Result<()> {
        let (delta, out) = (delta.left(layer.rows), layer.transposed().adding());
        let columns = match input {
            Input::Dense(batch) => Factor::Rows(batch, true),
            Input::Expanded(rows) => Factor::Matrix(rows.transposed()),
            Input::Sparse(batch) => return self.session.sparse_backward(batch, &delta, &out, form),
        };
        self.session.multiply(&columns, &delta, &out, form)
    }

    /// out = δ W, for the output layer.
    fn back(self, delta: &Mat, layer: &Mat, out: &Mat) -> Result<()> {
        self.session.multiply(&Factor::Matrix(delta.clone()), layer, out, Form::Plain)
    }

    fn activate(self, mode: Activate, out: &Mat, inputs: &[&Mat]) {
        let mut dispatch = Dispatch::new(Kernel::Activate, out).with(mode as u32, 0, 0);
        dispatch.buffers[4..]
            .iter_mut()
            .zip(inputs)
            .for_each(|(slot, input)| *slot = Some(input.buffer.clone()));
        self.session.push(dispatch);
    }

    /// `matrix` gives the memory for the activations.
    fn forward(
        self,
        input: &Input<'_>,
        rows: usize,
        x: &Layers,
        matrix: impl Fn(&'static str, usize, usize) -> Result<Mat>,
    ) -> Result<Activations> {
        if self.shape.problem != Problem::Mlp {
            let scores = matrix("scores", rows, self.shape.units)?;
            return self
                .apply(input, &x.first, &scores)
                .map(|()| Activations { hidden: None, scores });
        }
        let (hidden, scores) = (
            matrix("hidden", rows, self.shape.units + 1)?,
            matrix("scores", rows, self.shape.classes)?,
        );
        self.apply(input, &x.first, &hidden)?;
        self.activate(Activate::Sigmoid, &hidden, &[]);
        self.apply(&Input::Expanded(hidden.clone()), &x.output, &scores)?;
        Ok(Activations { hidden: Some(hidden), scores })
    }

    fn forward_in_scratch(self, input: &Input<'_>, rows: usize, x: &Layers) -> Result<Activations> {
        self.forward(input, rows, x, |name, rows, columns| self.session.matrix(name, rows, columns))
    }

    /// Returns the factors of the rows, and a column of partial sums of their losses. `change` counts
    /// for [`Link::Change`].
    fn link(
        self,
        batch: &Batch<'_>,
        mode: Link,
        kind: CurvatureKind,
        [scores, change]: [&Mat; 2],
    ) -> Result<(Mat, Mat)> {
        let (len, groups) = (scores.rows * scores.columns, batch.len.div_ceil(64));
        let buffer = self.session.scratch(
            if matches!(mode, Link::Change) { "delta change" } else { "delta" },
            len + groups,
        )?;
        let (factors, losses) =
            (Mat::new(&buffer, 0, scores.rows, scores.columns), Mat::new(&buffer, len, groups, 1));
        let loss = match self.shape.problem {
            Problem::Logistic => 0,
            Problem::Nls => 1,
            Problem::Softmax | Problem::Mlp => 2,
        };
        let dispatch = Dispatch::new(Kernel::Link, &factors).on(batch).a(scores).b(change).with(
            mode as u32,
            loss,
            (kind == CurvatureKind::GaussNewton).into(),
        );
        let params =
            Params { out: View { offset: len as u32, ..View::default() }, ..dispatch.params };
        self.session.push(Dispatch { params, groups: [groups, 1, 1], ..dispatch });
        Ok((factors, losses))
    }

    /// The mean of what is wanted, followed by the mean loss.
    pub fn evaluate(self, x: &[f64], sample: &Sample, wanted: Wanted) -> Result<Vec<f64>> {
        let (session, batches) = (self.session, self.batches(sample, 0, 0)?);
        let len = if wanted == Wanted::Nothing { 0 } else { x.len() };
        let slots = Slots::new(batches.len(), len + 1);
        let (mode, form) = if wanted == Wanted::Diagonal {
            (Link::Diagonal, Form::Squared)
        } else {
            (Link::Slope, Form::Plain)
        };
        let result = session.evaluate(slots.len(), |result| {
            let x = self.layers(&session.send("x", x)?, 0);
            for (at, batch) in batches.iter().enumerate() {
                let (input, sums) = (self.input(batch)?, self.layers(result, slots.offset(at)));
                let Activations { hidden, scores } =
                    self.forward_in_scratch(&input, batch.len, &x)?;
                let (mut delta, losses) =
                    self.link(batch, mode, CurvatureKind::GaussNewton, [&scores; 2])?;
                session.reduce(
                    &losses,
                    losses.rows,
                    1,
                    &Mat::new(result, slots.offset(at) + len, 1, 1).adding(),
                );
                if wanted == Wanted::Nothing {
                    continue;
                }
                if let Some(hidden) = hidden {
                    self.add(&Input::Expanded(hidden.clone()), &delta, &sums.output, form)?;
                    let back = session.matrix("back", hidden.rows, hidden.columns)?;
                    self.back(&delta, &x.output, &back)?;
                    self.activate(Activate::TimesSlope, &back, &[&hidden]);
                    delta = back;
                }
                self.add(&input, &delta, &sums.first, form)?;
            }
            Ok(())
        })?;
        Ok(slots.mean(&result, sample.len()))
    }

    /// The mean product with `vector`. The first call fills `kept` with the activations of each batch.
    pub fn product(
        self,
        [x, vector]: [&[f64]; 2],
        sample: &Sample,
        kind: CurvatureKind,
        kept: &mut Vec<Activations>,
    ) -> Result<Vec<f64>> {
        let (session, batches) = (self.session, self.batches(sample, 0, 0)?);
        let slots = Slots::new(batches.len(), x.len());
        let own = |_, rows: usize, columns: usize| {
            Ok(Mat::new(&session.store.gpu.storage(4 * rows * columns)?, 0, rows, columns))
        };
        let result = session.evaluate(slots.len(), |result| {
            let vector = self.layers(&session.send("vector", vector)?, 0);
            // Once the scores are kept, only a network looks at x again.
            let needs_x = kept.is_empty() || self.shape.problem == Problem::Mlp;
            let x = self.layers(&session.send("x", if needs_x { x } else { &[] })?, 0);
            for (at, batch) in batches.iter().enumerate() {
                let input = self.input(batch)?;
                if at == kept.len() {
                    kept.push(self.forward(&input, batch.len, &x, own)?);
                }
                self.add_product(
                    batch,
                    &input,
                    [&x, &vector],
                    kind,
                    &kept[at],
                    &self.layers(result, slots.offset(at)),
                )?;
            }
            Ok(())
        });
        Ok(slots.mean(&result.inspect_err(|_| kept.clear())?, sample.len()))
    }

    /// Pearlmutter's product: `d_name` is the derivative of `name` along the vector.
    fn add_product(
        self,
        batch: &Batch<'_>,
        input: &Input<'_>,
        [x, vector]: [&Layers; 2],
        kind: CurvatureKind,
        found: &Activations,
        sums: &Layers,
    ) -> Result<()> {
        let like = |name, matrix: &Mat| self.session.matrix(name, matrix.rows, matrix.columns);
        let (scores, d_scores) = (&found.scores, like("score change", &found.scores)?);
        let Some(h) = &found.hidden else {
            self.apply(input, &vector.first, &d_scores)?;
            let (d_delta, _) = self.link(batch, Link::Change, kind, [scores, &d_scores])?;
            return self.add(input, &d_delta, &sums.first, Form::Plain);
        };
        let (d_h, d_back) = (like("hidden change", h)?, like("back change", h)?);
        let [h_input, d_h_input] = [h, &d_h].map(|matrix| Input::Expanded(matrix.clone()));
        self.apply(input, &vector.first, &d_h)?;
        self.activate(Activate::TimesSlope, &d_h, &[h]);
        self.apply(&h_input, &vector.output, &d_scores)?;
        self.apply(&d_h_input, &x.output, &d_scores.adding())?;
        let (d_delta, _) = self.link(batch, Link::Change, kind, [scores, &d_scores])?;
        self.add(&h_input, &d_delta, &sums.output, Form::Plain)?;
        self.back(&d_delta, &x.output, &d_back)?;

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        if kind == CurvatureKind::Hessian {
            let ((delta, _), back) =
                (self.link(batch, Link::Slope, kind, [scores; 2])?, like("back", h)?);
            self.add(&d_h_input, &delta, &sums.output, Form::Plain)?;
            self.back(&delta, &vector.output, &d_back.adding())?;
            self.back(&delta, &x.output, &back)?;
            self.activate(Activate::TimesSlope, &d_back, &[h]);
            self.activate(Activate::AddBend, &d_back, &[h, &back, &d_h]);
        } else {
            self.activate(Activate::TimesSlope, &d_back, &[h]);
        }
        self.add(input, &d_back, &sums.first, Form::Plain)
    }

    pub fn hessian(self, x: &[f64], sample: &Sample, kind: CurvatureKind) -> Result<Vec<f64>> {
        let (session, stride, pairs) = (self.session, self.shape.stride(), pairs::of(self.shape));
        let width = pairs.len() * stride;
        let batches = self.batches(sample, width, width * stride)?;
        let slots = Slots::new(batches.len(), stride * width);
        let result = session.evaluate(slots.len(), |result| {
            let x = self.layers(&session.send("x", x)?, 0);
            let listed = session.send(
                "pairs",
                &Vec::from_iter(pairs.iter().flat_map(|&(k, l)| [k as f64, l as f64])),
            )?;
            for (at, batch) in batches.iter().enumerate() {
                let sums = Mat::new(result, slots.offset(at), stride, width).adding();
                let mean_row = batch.chunk.entries / batch.chunk.rows.len();
                if self.shape.units == 1 && batch.chunk.structure.is_some() && 4 * mean_row < stride
                {
                    let scores =
                        self.forward_in_scratch(&Input::Sparse(batch), batch.len, &x)?.scores;
                    let (factors, _) = self.link(batch, Link::Factors, kind, [&scores; 2])?;
                    session.sparse_backward(batch, &factors, &sums, Form::LowerTriangle)?;
                    continue;
                }
                let rows = session.expand(batch)?;
                let scores =
                    self.forward_in_scratch(&Input::Expanded(rows.clone()), batch.len, &x)?.scores;
                let (factors, _) = self.link(batch, Link::Factors, kind, [&scores; 2])?;
                let weighed = session.matrix("weighed", batch.len, width)?;
                let by_pairs = self.shape.units > 1;
                session.push(
                    Dispatch::new(Kernel::Weigh, &weighed)
                        .a(&rows)
                        .b(&factors)
                        .c(Some(&listed))
                        .with(by_pairs.into(), stride, 0),
                );
                session.multiply(
                    &Factor::Matrix(rows.transposed()),
                    &weighed,
                    &sums,
                    if by_pairs { Form::Plain } else { Form::LowerTriangle },
                )?;
            }
            Ok(())
        })?;
        let mean = slots.mean(&result, sample.len());
        Ok(pairs::assemble(self.shape, |i, j, pair| mean[i * width + pair * stride + j]))
    }

    pub fn hidden_layer(self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (session, width, batches) =
            (self.session, self.shape.units + 1, self.batches(sample, 0, 0)?);
        let result = session.evaluate(sample.len() * width, |result| {
            let x = self.layers(&session.send("x", x)?, 0);
            for batch in &batches {
                let hidden = Mat::new(result, batch.position * width, batch.len, width);
                self.apply(&self.input(batch)?, &x.first, &hidden)?;
                self.activate(Activate::Sigmoid, &hidden, &[]);
            }
            Ok(())
        })?;
        Ok(result.chunks(width).flat_map(|row| &row[..width - 1]).map(|&h| h.into()).collect())
    }
}
