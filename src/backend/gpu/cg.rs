//! The vectors of CG without a preconditioner, kept on the card. A step is one round trip, which
//! brings back four numbers.

use wgpu::Buffer;

use super::dispatch::{Dispatch, Mat};
use super::layered::{Layered, Product};
use super::shader::Kernel;
use crate::Result;
use crate::backend::Penalised;
use crate::core::cg::CgVectors;
use crate::core::vector::{norm, scaled};

/// The modes of `cg.wgsl`.
#[derive(Clone, Copy)]
enum Job {
    Start,
    Update,
    Measure,
    Finish,
}

/// What the card is yet to do to its vectors. That goes along with the next product.
enum Pending {
    Nothing,
    Start(Vec<f64>),
    Update { alpha: f64, beta: f64 },
}

pub(super) struct CardVectors<'a> {
    layered: Layered<'a>,
    product: Product<'a>,
    /// What the sum of the rows' products is multiplied by, and the diagonal that is added.
    share: f64,
    diagonal: Mat,
    state: Buffer,
    pending: Pending,
    /// The card's vectors are in units of the gradient's length, which keeps them in f32's range.
    unit: f64,
    /// With q the last product: pᵀq, rᵀq, qᵀq and rᵀr.
    sums: [f64; 4],
}

/// The floats of the state for so many parameters.
pub(super) fn state_len(dimension: usize) -> usize {
    4 * (dimension + dimension.div_ceil(256))
}

impl<'a> CardVectors<'a> {
    pub fn new(layered: Layered<'a>, product: Product<'a>, matrix: Penalised) -> Result<Self> {
        let (session, dimension) = (layered.session, matrix.diagonal.len());
        Ok(Self {
            layered,
            share: matrix.factor / product.rows() as f64,
            product,
            diagonal: Mat::new(&session.send("diagonal", &matrix.diagonal)?, 0, 1, dimension),
            state: session.store.gpu.storage(4 * state_len(dimension))?,
            pending: Pending::Start(Vec::new()),
            unit: 0.0,
            sums: [0.0; 4],
        })
    }

    fn vector(&self, buffer: &Buffer) -> Mat {
        Mat::new(buffer, 0, 1, self.diagonal.columns)
    }

    fn dispatch(&self, job: Job, out: &Buffer, scalars: [f64; 3]) -> Dispatch {
        let dispatch = Dispatch::new(Kernel::Cg, &self.vector(out)).with(job as u32, 0, 0);
        dispatch.scalars(scalars.map(|scalar| scalar as f32))
    }

    fn catch_up(&mut self) -> Result<()> {
        let session = self.layered.session;
        match std::mem::replace(&mut self.pending, Pending::Nothing) {
            Pending::Nothing => {}
            Pending::Start(gradient) => {
                let gradient = self.vector(&session.send("vector", &gradient)?);
                session.push(self.dispatch(Job::Start, &self.state, [0.0; 3]).a(&gradient));
            }
            Pending::Update { alpha, beta } => {
                session.push(self.dispatch(Job::Update, &self.state, [alpha, beta, 0.0]));
            }
        }
        Ok(())
    }
}

impl CgVectors for CardVectors<'_> {
    fn start(&mut self, gradient: &[f64]) -> Result<f64> {
        self.unit = norm(gradient);
        self.pending = Pending::Start(scaled(1.0 / self.unit, gradient));
        Ok(self.unit * self.unit)
    }

    fn multiply(&mut self) -> Result<f64> {
        let (session, dimension) = (self.layered.session, self.diagonal.columns);
        let plan = self.product.plan()?;
        let sums = session.evaluate(4, |result| {
            self.catch_up()?;
            let products = session.zeros("products", plan.1.len())?;
            self.product.record(&plan, &self.state, &products)?;
            let measure = self.dispatch(Job::Measure, &self.state, [0.0, 0.0, self.share]);
            let measure = measure.with(Job::Measure as u32, plan.1.len() / dimension, 0);
            session.push(measure.a(&self.vector(&products)).b(&self.diagonal));
            let partials = Mat::new(&self.state, 4 * dimension, 1, 4);
            session.reduce(&partials, dimension.div_ceil(256), 4, &Mat::new(result, 0, 1, 4));
            Ok(())
        });
        let sums = sums.inspect_err(|_| self.product.forget())?;
        self.sums = std::array::from_fn(|at| self.unit * self.unit * f64::from(sums[at]));
        Ok(self.sums[0])
    }

    /// ‖r + α q‖² follows from the sums. The next product measures it anew, so no error builds up.
    fn advance(&mut self, alpha: f64) -> f64 {
        let [_, rq, qq, rr] = self.sums;
        self.pending = Pending::Update { alpha, beta: 0.0 };
        (rr + alpha * (2.0 * rq + alpha * qq)).max(0.0)
    }

    fn turn(&mut self, turn: f64) {
        if let Pending::Update { beta, .. } = &mut self.pending {
            *beta = turn;
        }
    }

    fn finish(&mut self, t: f64) -> Result<Vec<f64>> {
        let (session, dimension) = (self.layered.session, self.diagonal.columns);
        let t = match self.pending {
            Pending::Start(_) => return Ok(vec![0.0; dimension]),
            Pending::Nothing => t,
            Pending::Update { alpha, .. } => alpha,
        };
        // A step to the boundary of a huge region would overflow, so it is scaled down on the card.
        let size = t.abs().max(1.0);
        let step = session.evaluate(dimension, |result| {
            let finish = self.dispatch(Job::Finish, result, [t / size, 1.0 / size, 0.0]);
            session.push(finish.a(&self.vector(&self.state)));
            Ok(())
        })?;
        Ok(step.into_iter().map(|element| self.unit * size * f64::from(element)).collect())
    }
}
