//! A network's steps on the card. The weights, their average and the momentum never leave it. A round
//! sends its rows' indices and the inverse factors, and brings back a loss and the next moments.

use faer::MatRef;

use super::dispatch::{Batch, Dispatch, Mat};
use super::input::Input;
use super::layered::Layered;
use super::operations::{self, Form};
use super::pool::Lease;
use super::session::single;
use super::shader::Kernel;
use super::store::Chunk;
use crate::backend::descent::{
    Completion, Descent, Factor, Inverse, Outcome, Pace, Part, Pending, Round, Square,
};
use crate::predictor::LayerShape;
use crate::{Result, Sample};

/// The modes of `descent.wgsl`.
#[derive(Clone, Copy)]
enum Job {
    Accelerate,
    Scale,
    Measure,
    Move,
}

/// The most partial sums of the length of a layer's step: one for each thread of a workgroup.
const PARTIALS: usize = 256;

/// A [`Factor`] on the card.
enum CardFactor {
    Whole(Mat),
    Corrected { diagonal: Mat, left: Mat, right: Mat },
}

pub(super) struct CardDescent<'a> {
    layered: Layered<'a>,
    completion: Completion,
    /// The weights, and then their average.
    weights: Lease,
    /// m, v, and the sums of the gradient, which are zero between steps.
    momentum: Lease,
}

impl<'a> CardDescent<'a> {
    /// `None` if the state is too large for a buffer.
    pub fn new(layered: Layered<'a>, completion: &Completion) -> Result<Option<Self>> {
        let (session, dimension) = (layered.session, layered.shape.dimension());
        if 4 * (3 * dimension).max(Square::total(layered.shape) + 2)
            > session.store.gpu.buffer_limit
        {
            return Ok(None);
        }
        let (weights, momentum) = (session.lease(2 * dimension)?, session.lease(3 * dimension)?);
        Ok(Some(Self { layered, completion: completion.clone(), weights, momentum }))
    }

    /// Factors in one buffer. They cross the bus unless they were the last to under this name.
    fn send<'f>(
        &self,
        name: &'static str,
        factors: impl Iterator<Item = &'f Factor> + Clone,
    ) -> Result<Vec<CardFactor>> {
        let matrices = |factor: &'f Factor| match factor {
            Factor::Whole(matrix) => vec![matrix.as_ref()],
            Factor::Corrected { diagonal, left, right } => {
                let diagonal = MatRef::from_column_major_slice(diagonal, diagonal.len(), 1);
                vec![diagonal, left.as_ref(), right.as_ref()]
            }
        };
        let columns = Vec::from_iter(factors.clone().flat_map(matrices).flat_map(MatRef::col_iter));
        let mut values = Vec::with_capacity(columns.iter().map(|column| column.nrows()).sum());
        for column in columns {
            match column.try_as_col_major() {
                Some(column) => values.extend_from_slice(column.as_slice()),
                None => values.extend(column.iter()),
            }
        }
        let (buffer, mut end) = (self.layered.session.send_words(name, &values.into())?, 0);
        let mut next = |(rows, columns): (usize, usize)| {
            end += rows * columns;
            Mat::new(&buffer, end - rows * columns, columns, rows).transposed()
        };
        let place = |factor: &Factor| match factor {
            Factor::Whole(matrix) => CardFactor::Whole(next(matrix.shape())),
            Factor::Corrected { diagonal, left, right } => CardFactor::Corrected {
                diagonal: next((diagonal.len(), 1)),
                left: next(left.shape()),
                right: next(right.shape()),
            },
        };
        Ok(factors.map(place).collect())
    }

    /// For each layer, the factors of its inputs and of its errors.
    fn send_inverses(&self, inverses: &[Inverse]) -> Result<Vec<[CardFactor; 2]>> {
        let of_inputs = inverses.iter().map(|inverse| &*inverse.of_inputs);
        let of_features = self.send("features' factor", of_inputs.clone().take(1))?;
        let of_inputs =
            of_features.into_iter().chain(self.send("inputs' factors", of_inputs.skip(1))?);
        let of_errors =
            self.send("errors' factors", inverses.iter().map(|inverse| &inverse.of_errors))?;
        Ok(of_inputs.zip(of_errors).map(<[_; 2]>::from).collect())
    }

    /// The `layers` of `descent.wgsl`.
    fn send_layers(&self, inverses: &[Inverse]) -> Result<wgpu::Buffer> {
        let entry = |(layer, inverse): (&LayerShape, &Inverse)| {
            [
                layer.start as u32,
                layer.range().end as u32,
                layer.stride() as u32,
                inverse.share.to_bits(),
            ]
        };
        let table = self.layered.shape.layers.iter().zip(inverses).flat_map(entry);
        self.layered.session.send_indices("layers", table.collect())
    }

    /// out = factor B.
    fn apply(&self, factor: &CardFactor, b: &Mat, out: &Mat) -> Result<()> {
        let session = self.layered.session;
        let multiply = |a: &Mat, b: &Mat, out: &Mat| {
            session.multiply(&operations::Factor::Matrix(a.clone()), b, out, Form::Plain)
        };
        match factor {
            CardFactor::Whole(matrix) => multiply(matrix, b, out),
            CardFactor::Corrected { diagonal, left, right } => {
                session.push(dispatch(Job::Scale, out, 0, 0).a(diagonal).b(b));
                if right.columns == 0 {
                    return Ok(());
                }
                let projection = session.matrix("projection", right.columns, b.columns)?;
                multiply(&right.transposed(), b, &projection)?;
                multiply(left, &projection, &out.adding())
            }
        }
    }

    /// Finds the gradient on some rows, adds their losses to `loss`, and updates m and v.
    fn accelerate(
        &self,
        batches: &[Batch<'_>],
        beta: f32,
        penalty: Option<&CardFactor>,
        loss: &Mat,
    ) -> Result<()> {
        let Layered { session, shape } = self.layered;
        let (x, dimension) = (self.layered.layers(&self.weights, 0), shape.dimension());
        // The rows of a batch may lie in many chunks. They go through the layers together if they fit.
        let most = batches.iter().map(|batch| Input::most_rows(session, shape, batch.chunk, 0, 0));
        let rows: usize = batches.iter().map(|batch| batch.len).sum();
        for together in batches.chunks(if most.min() >= Some(rows) { batches.len() } else { 1 }) {
            let sums = self.layered.layers(&self.momentum, 2 * dimension);
            self.layered.add_gradient(together, &x, loss, Some(&sums))?;
        }

        let pull = session.matrix("pull", x[0].rows, penalty.map_or(0, |_| x[0].columns))?;
        if let Some(penalty) = penalty {
            self.apply(penalty, &x[0].transposed(), &pull.transposed())?;
        }
        let [x, momentum] =
            [&self.weights, &self.momentum].map(|buffer| Mat::new(buffer, 0, 1, dimension));
        let share = (self.completion.share / rows as f64) as f32;
        let [hidden, last] = self.completion.penalty.as_ref().map_or([0.0; 2], |&(_, later)| later);
        let mut accelerate =
            dispatch(Job::Accelerate, &momentum, pull.rows * pull.columns, dimension);
        (accelerate.params.first, accelerate.params.block) =
            (shape.last().start as u32, last.to_bits());
        session.push(accelerate.b(&x).c(Some(&pull.buffer)).scalars([share, beta, hidden]));
        Ok(())
    }

    /// Moves each layer along M⁻¹v.
    fn step(&self, inverses: &[[CardFactor; 2]], layers: &wgpu::Buffer, pace: Pace) -> Result<()> {
        let Layered { session, shape } = self.layered;
        let dimension = shape.dimension();
        let [half, solved] =
            [session.matrix("half", 1, dimension)?, session.matrix("solved", 1, dimension)?];
        let v = Mat::new(&self.momentum, dimension, 1, dimension);
        let [of_v, of_half, of_solved] = [&v, &half, &solved]
            .map(|all| self.layered.layers(&all.buffer, all.view.offset as usize));
        for (depth, [of_inputs, of_errors]) in inverses.iter().enumerate() {
            self.apply(of_errors, &of_v[depth], &of_half[depth])?;
            self.apply(of_inputs, &of_half[depth].transposed(), &of_solved[depth].transposed())?;
        }

        let each = dimension.div_ceil(4 * 256).min(PARTIALS);
        let lengths = session.matrix("lengths", inverses.len(), each)?;
        let mut measure = dispatch(Job::Measure, &lengths, each, 0).a(&v).b(&solved);
        let weights = Mat::new(&self.weights, 0, inverses.len(), each);
        let mut moving = dispatch(Job::Move, &weights, each, dimension).a(&solved).b(&lengths);
        moving.params.block = pace.decay.to_bits();
        (measure.buffers[0], moving.buffers[0]) = (Some(layers.clone()), Some(layers.clone()));
        for dispatch in [measure, moving.scalars([pace.radius, pace.reach, pace.averaging])] {
            session.push(Dispatch { groups: inverses.len() * each, work: dimension, ..dispatch });
        }
        Ok(())
    }

    /// The batches of each sample. They are in any `gathered` chunk, and else in the store's.
    fn batches<'c>(
        &self,
        samples: &[&Sample],
        gathered: Option<&'c Chunk>,
    ) -> Result<Vec<Vec<Batch<'c>>>>
    where
        'a: 'c,
    {
        let (Layered { session, shape }, mut end) = (self.layered, 0);
        let most = |chunk: &_| Input::most_rows(session, shape, chunk, 0, 0);
        let Some(chunk) = gathered else {
            return session.batches_of_each(samples, shape.features, most);
        };
        let cut = |sample: &&Sample| {
            end += sample.len();
            session.cut(
                chunk,
                0..sample.len(),
                (None, end - sample.len()),
                shape.features,
                most(chunk),
            )
        };
        Ok(samples.iter().map(cut).collect())
    }
}

fn dispatch(job: Job, out: &Mat, k: usize, span: usize) -> Dispatch {
    Dispatch::new(Kernel::Descent, out).with(job as u32, k, span)
}

impl Descent for CardDescent<'_> {
    fn set(&mut self, [x, average, momentum]: [&[f64]; 3]) -> Result<()> {
        let session = self.layered.session;
        let mut scratch = momentum.to_vec();
        scratch.resize(3 * x.len(), 0.0);
        session.write(&self.weights, &single(&[x, average].concat()));
        session.write(&self.momentum, &single(&scratch));
        Ok(())
    }

    fn run(&mut self, round: &Round<'_>) -> Result<Pending> {
        let Layered { session, shape } = self.layered;
        let len = if round.survey.is_empty() { 0 } else { Square::total(shape) };
        let flight = session.prepare(len + 1, |result| {
            let samples =
                Vec::from_iter(round.steps.iter().map(|(batch, _)| batch).chain([round.survey]));
            let gathered = session.gathered(&samples, shape.features)?;
            let mut batches = self.batches(&samples, gathered.as_ref())?;
            let survey = batches.pop().unwrap_or_default();
            let (inverses, layers) =
                (self.send_inverses(round.inverses)?, self.send_layers(round.inverses)?);
            let penalty =
                self.send("penalty", self.completion.penalty.iter().map(|(first, _)| first))?;
            for (batches, &(_, pace)) in batches.iter().zip(round.steps) {
                self.accelerate(
                    batches,
                    pace.momentum,
                    penalty.first(),
                    &Mat::new(result, len, 1, 1),
                )?;
                self.step(&inverses, &layers, pace)?;
            }
            let x = self.layered.layers(&self.weights, 0);
            survey
                .iter()
                .try_for_each(|batch| self.layered.add_moments(batch, &x, round.seed, result))
        })?;
        let flight = flight.launch()?;
        Ok(Box::new(move || {
            flight.land(|result| Outcome {
                loss: result[len].into(),
                moments: result[..len].iter().map(|&sum| sum.into()).collect(),
            })
        }))
    }

    fn get(&mut self, part: Part) -> Result<Vec<f64>> {
        let (session, dimension) = (self.layered.session, self.layered.shape.dimension());
        let (buffer, start) = match part {
            Part::Weights => (&self.weights, 0),
            Part::Average => (&self.weights, dimension),
            Part::Momentum => (&self.momentum, 0),
        };
        let found = session.evaluate(dimension, |result| {
            session
                .copy(&Mat::new(buffer, start, 1, dimension), &Mat::new(result, 0, 1, dimension));
            Ok(())
        })?;
        Ok(found.into_iter().map(f64::from).collect())
    }
}
