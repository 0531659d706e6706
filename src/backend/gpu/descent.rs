//! A network's steps on the card. The weights, their average and the momentum never leave it. A round
//! sends its rows' indices and the inverse factors, and brings back a loss and the next moments.

use faer::MatRef;
use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::input::Input;
use super::layered::Layered;
use super::operations::{self, Form};
use super::shader::Kernel;
use crate::Result;
use crate::backend::descent::{Completion, Descent, Factor, Inverse, Outcome, Pace, Round, Square};

/// The modes of `descent.wgsl`.
#[derive(Clone, Copy)]
enum Job {
    Accelerate,
    Scale,
    Measure,
    Move,
}

/// The most partial sums of a step's length: one for each thread of a workgroup.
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
    weights: Buffer,
    /// m, and then v.
    momentum: Buffer,
}

impl<'a> CardDescent<'a> {
    /// `None` if the state is too large for a buffer.
    pub fn new(layered: Layered<'a>, completion: &Completion) -> Result<Option<Self>> {
        let (gpu, bytes) = (&layered.session.store.gpu, 8 * layered.shape.dimension());
        if bytes.max(4 * Square::total(layered.shape) + 8) > gpu.buffer_limit {
            return Ok(None);
        }
        let (weights, momentum) = (gpu.storage(bytes)?, gpu.storage(bytes)?);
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
        let columns = factors.clone().flat_map(matrices).flat_map(MatRef::col_iter);
        let values = columns.flat_map(|column| column.iter().copied()).collect();
        let (buffer, mut end) = (self.layered.session.send_single(name, values)?, 0);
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

    /// For each layer, the factors of its inputs and of its errors, and its share of the radius.
    fn send_inverses(&self, inverses: &[Inverse]) -> Result<Vec<([CardFactor; 2], f32)>> {
        let of_inputs = inverses.iter().map(|inverse| &*inverse.of_inputs);
        let of_features = self.send("features' factor", of_inputs.clone().take(1))?;
        let of_inputs =
            of_features.into_iter().chain(self.send("inputs' factors", of_inputs.skip(1))?);
        let of_errors =
            self.send("errors' factors", inverses.iter().map(|inverse| &inverse.of_errors))?;
        let factors = of_inputs.zip(of_errors).map(<[_; 2]>::from);
        Ok(factors.zip(inverses.iter().map(|inverse| inverse.share)).collect())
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
        let gradient = session.zeros("gradient", dimension)?;
        // The rows of a batch may lie in many chunks. They go through the layers together if they fit.
        let most = batches.iter().map(|batch| Input::most_rows(session, shape, batch.chunk, 0, 0));
        let rows: usize = batches.iter().map(|batch| batch.len).sum();
        for together in batches.chunks(if most.min() >= Some(rows) { batches.len() } else { 1 }) {
            let sums = self.layered.layers(&gradient, 0);
            self.layered.add_gradient(together, &x, loss, Some(&sums))?;
        }

        let pull = session.matrix("pull", x[0].rows, penalty.map_or(0, |_| x[0].columns))?;
        if let Some(penalty) = penalty {
            self.apply(penalty, &x[0].transposed(), &pull.transposed())?;
        }
        let [gradient, x, momentum] = [&gradient, &self.weights, &self.momentum]
            .map(|buffer| Mat::new(buffer, 0, 1, dimension));
        let share = (self.completion.share / rows as f64) as f32;
        let later = self.completion.penalty.as_ref().map_or(0.0, |&(_, later)| later);
        let accelerate = dispatch(Job::Accelerate, &momentum, pull.rows * pull.columns, dimension);
        session.push(
            accelerate.a(&gradient).b(&x).c(Some(&pull.buffer)).scalars([share, beta, later]),
        );
        Ok(())
    }

    /// Moves each layer along M⁻¹v.
    fn step(&self, inverses: &[([CardFactor; 2], f32)], pace: Pace) -> Result<()> {
        let (session, dimension) = (self.layered.session, self.layered.shape.dimension());
        let [half, solved] =
            [session.scratch("half", dimension)?, session.scratch("solved", dimension)?];
        let [x, v, half, solved] =
            [(&self.weights, 0), (&self.momentum, dimension), (&half, 0), (&solved, 0)]
                .map(|(buffer, offset)| self.layered.layers(buffer, offset));
        for (depth, ([of_inputs, of_errors], share)) in inverses.iter().enumerate() {
            let (x, v, half, solved) = (&x[depth], &v[depth], &half[depth], &solved[depth]);
            self.apply(of_errors, v, half)?;
            self.apply(of_inputs, &half.transposed(), &solved.transposed())?;

            let groups = (x.rows * x.columns).div_ceil(256).min(PARTIALS);
            let lengths = Mat::new(&session.scratch("lengths", PARTIALS)?, 0, x.rows, x.columns);
            session.push(Dispatch {
                groups,
                ..dispatch(Job::Measure, &lengths, groups, 0).a(v).b(solved)
            });
            let moving = dispatch(Job::Move, x, groups, dimension).a(solved).b(&lengths);
            let mut moving = moving.scalars([share * pace.radius, pace.reach, pace.averaging]);
            moving.params.block = pace.decay.to_bits();
            moving.params.out.role = (depth + 1 == inverses.len()).into();
            session.push(moving);
        }
        Ok(())
    }
}

fn dispatch(job: Job, out: &Mat, k: usize, span: usize) -> Dispatch {
    Dispatch::new(Kernel::Descent, out).with(job as u32, k, span)
}

impl Descent for CardDescent<'_> {
    fn restart(&mut self, x: &[f64]) -> Result<()> {
        let (session, single) = (self.layered.session, x.iter().map(|&x| x as f32));
        session.write(&self.weights, &Vec::from_iter(single.clone().chain(single)));
        session.clear(&self.momentum, x.len());
        Ok(())
    }

    fn run(&mut self, round: &Round<'_>) -> Result<Outcome> {
        let Layered { session, shape } = self.layered;
        let len = if round.survey.is_empty() { 0 } else { Square::total(shape) };
        let result = session.evaluate(len + 1, |result| {
            let samples = round.steps.iter().map(|(batch, _)| batch).chain([round.survey]);
            let most = |chunk: &_| Input::most_rows(session, shape, chunk, 0, 0);
            let mut batches = session.batches_of_each(samples, shape.features, most)?;
            let survey = batches.pop().unwrap_or_default();
            let inverses = self.send_inverses(round.inverses)?;
            let penalty =
                self.send("penalty", self.completion.penalty.iter().map(|(first, _)| first))?;
            for (batches, &(_, pace)) in batches.iter().zip(round.steps) {
                self.accelerate(
                    batches,
                    pace.momentum,
                    penalty.first(),
                    &Mat::new(result, len, 1, 1),
                )?;
                self.step(&inverses, pace)?;
            }
            let x = self.layered.layers(&self.weights, 0);
            survey
                .iter()
                .try_for_each(|batch| self.layered.add_moments(batch, &x, round.seed, result))
        })?;
        let moments = result[..len].iter().map(|&sum| sum.into()).collect();
        Ok(Outcome { loss: result[len].into(), moments })
    }

    fn average(&mut self) -> Result<Vec<f64>> {
        let (session, dimension) = (self.layered.session, self.layered.shape.dimension());
        let average = session.evaluate(dimension, |result| {
            let average = Mat::new(&self.weights, dimension, 1, dimension);
            session.reduce(&average, 1, 0, &Mat::new(result, 0, 1, dimension));
            Ok(())
        })?;
        Ok(average.into_iter().map(f64::from).collect())
    }
}
