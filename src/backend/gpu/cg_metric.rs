//! The state of CG on the card, and its preconditioner; see `metric.wgsl`.

use wgpu::Buffer;

use super::cg_blocks::Blocks;
use super::dispatch::{Dispatch, Mat};
use super::layered::Layered;
use super::pool::Lease;
use super::product::Product;
use super::shader::Kernel;
use crate::Result;
use crate::backend::card_cg::{Constraints, Preconditioner};
use crate::predictor::Shape;

/// The most workgroups that take a vector, and so the most partial sums of a product of two.
const MOST_GROUPS: usize = 1024;
/// The columns of a unit that one workgroup sums.
const COLUMNS_PER_GROUP: usize = 4096;

/// The modes of `metric.wgsl`.
#[derive(Clone, Copy)]
enum Job {
    Measured,
    Given,
    Normal,
    Scale,
    Dots,
    Finish,
}

/// Its flags.
const PLAIN: u32 = 1;
const TIED: u32 = 2;
const CENTRED: u32 = 4;

/// See `cg_state.wgsl`.
pub(super) struct State<'a> {
    pub layered: Layered<'a>,
    buffer: Lease,
    centred: bool,
    ties: Option<Mat>,
}

impl<'a> State<'a> {
    /// In floats.
    pub fn len(shape: &Shape) -> usize {
        4 * shape.dimension()
            + MOST_GROUPS.max(2 * shape.units() * shape.stride().div_ceil(COLUMNS_PER_GROUP))
    }

    pub fn new(layered: Layered<'a>, Constraints { centred, ties }: Constraints) -> Result<Self> {
        let Layered { session, shape } = layered;
        let send = |ties: Vec<f64>| {
            session.send("ties", &ties).map(|buffer| Mat::new(&buffer, 0, 1, ties.len()))
        };
        Ok(Self {
            layered,
            buffer: session.lease(Self::len(shape))?,
            centred,
            ties: ties.map(send).transpose()?,
        })
    }

    /// One of its four vectors, or the partial sums after them.
    pub fn vector(&self, index: usize) -> Mat {
        let dimension = self.layered.shape.dimension();
        Mat::new(&self.buffer, index * dimension, 1, dimension)
    }

    /// That of the system.
    pub fn diagonal(&self) -> Result<Buffer> {
        self.layered.session.own("diagonal", 0)
    }

    /// A kernel that writes to the state. A network counts as one unit.
    pub fn dispatch(&self, kernel: Kernel, mode: u32, k: usize) -> Dispatch {
        let shape = self.layered.shape;
        let units = if shape.is_linear() { shape.units() } else { 1 };
        let mut dispatch =
            Dispatch::new(kernel, &self.vector(0)).with(mode, k, shape.dimension() / units);
        (dispatch.params.m, dispatch.groups) = (units as u32, dispatch.groups.min(MOST_GROUPS));
        dispatch
    }

    /// Gives a dispatch of `cg.wgsl` any ties.
    pub fn tied(&self, mut dispatch: Dispatch) -> Dispatch {
        dispatch.params.block = self.ties.is_some().into();
        dispatch.buffers[0] = self.ties.as_ref().map(|ties| ties.buffer.clone());
        dispatch
    }

    /// Runs a dispatch whose workgroups each leave a partial sum, and adds those up in `out`, whose elements
    /// they take turns at.
    pub fn sum(&self, dispatch: Dispatch, out: &Mat) {
        let (session, count) = (self.layered.session, dispatch.groups / out.rows);
        session.push(dispatch);
        let first =
            Mat::new(&self.buffer, 4 * self.layered.shape.dimension(), out.rows, out.columns);
        session.reduce(&first, count, out.rows * out.columns, out);
    }
}

#[derive(Default)]
pub(super) struct CardMetric {
    model: Option<Lease>,
    blocks: Option<Blocks>,
    /// If the biases must be kept to their ties: the sums of [`Job::Dots`] for that constraint's normal.
    norms: Option<Lease>,
}

impl CardMetric {
    /// The sums over the rows of the `product` count `share` times.
    pub fn build(
        &mut self,
        state: &State<'_>,
        with: Preconditioner<'_>,
        (product, share): (&mut Product<'_>, f64),
    ) -> Result<()> {
        let (Layered { session, shape }, diagonal) = (state.layered, state.diagonal()?);
        let model = self.model.take().map_or_else(|| session.lease(3 * shape.dimension()), Ok)?;
        (self.blocks, self.norms) = (None, None);
        let make = |job: Job, [a, b]: [Buffer; 2]| {
            let mut dispatch =
                state.dispatch(Kernel::Metric, job as u32, 0).scalars([share as f32, 0.0, 0.0]);
            dispatch.buffers[4..]
                .clone_from_slice(&[a, b, diagonal.clone(), model.clone()].map(Some));
            session.push(dispatch);
        };
        match with {
            Preconditioner::Given { means, inverses } => {
                make(
                    Job::Given,
                    [session.send("means", means)?, session.send("inverses", inverses)?],
                );
            }
            Preconditioner::Diagonal => make(Job::Measured, product.column_sums()?),
            Preconditioner::Blocks { columns, rows, share, damping } => {
                self.blocks = Some(Blocks::new(
                    state.layered,
                    (columns, rows),
                    [share, damping],
                    [&model, &diagonal],
                )?);
            }
        }
        let response = Mat::new(&model, 2 * shape.dimension(), 1, shape.dimension());
        self.model = Some(model);
        if let Some(ties) =
            state.ties.as_ref().filter(|_| !matches!(with, Preconditioner::Given { .. }))
        {
            session.push(state.dispatch(Kernel::Metric, Job::Normal as u32, 0).a(ties));
            self.solve(state, 0, &session.matrix("dot", 1, 1)?)?;
            session.copy(&state.vector(1), &response);
            let norms = session.lease(2 * shape.units())?;
            self.dots(state, TIED, &norms);
            self.norms = Some(norms);
        }
        Ok(())
    }

    pub fn is_diagonal(&self) -> bool {
        self.model.is_some() && self.blocks.is_none()
    }

    /// Sets z = M⁻¹r, and writes rᵀz to `out`.
    pub fn apply(&self, state: &State<'_>, out: &Mat) -> Result<()> {
        let flags =
            [(self.model.is_none(), PLAIN), (self.norms.is_some(), TIED), (state.centred, CENTRED)];
        self.solve(state, flags.iter().map(|&(is_set, flag)| u32::from(is_set) * flag).sum(), out)
    }

    fn dispatch(&self, state: &State<'_>, job: Job, flags: u32) -> Dispatch {
        let mut dispatch = state.dispatch(Kernel::Metric, job as u32, 0).c(self.norms.as_deref());
        (dispatch.params.block, dispatch.buffers[5]) = (flags, self.model.as_deref().cloned());
        dispatch
    }

    fn solve(&self, state: &State<'_>, flags: u32, out: &Mat) -> Result<()> {
        let Layered { session, shape } = state.layered;
        let dots = session.matrix("dots", shape.units(), 2)?;
        if let Some(model) = &self.model {
            session.push(self.dispatch(state, Job::Scale, flags));
            self.blocks.iter().for_each(|blocks| blocks.solve(state.layered, &state.buffer, model));
            self.dots(state, flags, &dots.buffer);
        }
        let finish = self.dispatch(state, Job::Finish, flags).a(&dots);
        let groups = (finish.params.span as usize).div_ceil(256).min(MOST_GROUPS);
        state.sum(Dispatch { groups, ..finish }, out);
        Ok(())
    }

    fn dots(&self, state: &State<'_>, flags: u32, out: &Buffer) {
        let (shape, mut dots) = (state.layered.shape, self.dispatch(state, Job::Dots, flags));
        let each = shape.stride().div_ceil(COLUMNS_PER_GROUP);
        (dots.params.k, dots.groups) = (each as u32, each * shape.units());
        state.sum(dots, &Mat::new(out, 0, shape.units(), 2));
    }

    pub fn inverse_diagonal(&self, state: &State<'_>) -> Result<Vec<f64>> {
        let (session, len) = (state.layered.session, state.layered.shape.dimension());
        let copy = |result: &Buffer| {
            self.model.iter().for_each(|model| {
                session.copy(&Mat::new(model, len, 1, len), &Mat::new(result, 0, 1, len))
            });
            Ok(())
        };
        session.evaluate_with(len, copy, |inverses| {
            inverses.iter().map(|&inverse| inverse.into()).collect()
        })
    }
}
