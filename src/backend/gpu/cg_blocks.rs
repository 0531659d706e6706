//! The exact blocks of CG's preconditioner. They are summed, factored and solved with on the card.

use wgpu::Buffer;

use super::dispatch::{Dispatch, Mat};
use super::gram::Chosen;
use super::input::Input;
use super::layered::Layered;
use super::pool::Lease;
use super::shader::{Kernel, PANEL};
use crate::Result;
use crate::backend::Weighted;

/// The rows of a block beyond its order; see `block_layout.wgsl`.
const EXTRA_ROWS: usize = 4 + PANEL;

/// The modes of `factor.wgsl`.
#[derive(Clone, Copy)]
enum Factoring {
    Measure,
    Normalise,
    Solve,
    Eliminate,
}

/// The modes of `blocks.wgsl`.
#[derive(Clone, Copy)]
enum Solving {
    Gather,
    Forward,
    Back,
}

pub(super) struct Blocks {
    matrices: Lease,
    columns: Lease,
    order: usize,
}

/// The most columns for which the blocks fit in a buffer, and in a quarter of the memory for work.
pub(super) fn most_columns(Layered { session, shape }: Layered<'_>) -> usize {
    let room = (session.store.gpu.buffer_limit / 4).min(4 * session.store.scratch);
    (room / shape.units()).isqrt().saturating_sub(EXTRA_ROWS)
}

impl Blocks {
    /// See [`Preconditioner::Blocks`](crate::backend::card_cg::Preconditioner::Blocks).
    pub fn new(
        layered: Layered<'_>,
        (columns, rows): (&[Vec<u32>], &[&Weighted]),
        [share, damping]: [f64; 2],
        [model, diagonal]: [&Buffer; 2],
    ) -> Result<Self> {
        let (Layered { session, shape }, order) = (layered, columns[0].len());
        let padded = (order + 1).next_multiple_of(4);
        let (len, constant) = ((order + EXTRA_ROWS) * padded, [shape.features as u32]);
        let lists =
            columns.iter().flat_map(|own| own.iter().chain(&constant)).map(|&j| f32::from_bits(j));
        let this = Self {
            matrices: session.lease(shape.units() * len)?,
            columns: session.lease_with(Vec::from_iter(lists).into())?,
            order,
        };
        session.clear(&this.matrices, shape.units() * len);
        let samples = Vec::from_iter(rows.iter().map(|own| &own.rows));
        let most = |chunk: &_| Input::most_rows_of_gram(session, shape, chunk, order + 1, 1);
        for (unit, batches) in
            session.batches_of_each(&samples, shape.features, most)?.iter().enumerate()
        {
            let chosen = Chosen::new(
                session,
                Mat::new(&this.columns, unit * (order + 1), 1, order + 1),
                shape.features,
            )?;
            for batch in batches {
                let factors = session.coefficients(rows[unit], batch)?;
                session.add_gram(
                    batch,
                    Some(&chosen),
                    &factors,
                    &Mat::new(&this.matrices, unit * len, order + 1, padded),
                )?;
            }
        }

        let factor = |job: Factoring, first: usize, [rows, width]: [usize; 2]| {
            let mut dispatch = this.dispatch(layered, Kernel::Factor, job as u32, rows * width);
            (dispatch.params.block, dispatch.params.count) = (first as u32, rows as u32);
            (dispatch.params.width, dispatch.buffers[5]) = (width as u32, Some(model.clone()));
            let work = dispatch.groups * 16 * PANEL * PANEL;
            session.push(Dispatch {
                work,
                ..dispatch.c(Some(diagonal)).scalars([share as f32, damping as f32, 0.0])
            });
        };
        let width = order.div_ceil(3 * PANEL);
        factor(Factoring::Measure, 0, [1, width]);
        factor(Factoring::Normalise, 0, [order, width]);
        for first in (0..order).step_by(PANEL) {
            factor(Factoring::Solve, first, [1, order.div_ceil(2 * PANEL)]);
            factor(Factoring::Eliminate, first, [(order - first).div_ceil(4), width]);
        }
        Ok(this)
    }

    /// With so many workgroups for each unit.
    fn dispatch(
        &self,
        Layered { shape, .. }: Layered<'_>,
        kernel: Kernel,
        mode: u32,
        groups: usize,
    ) -> Dispatch {
        let mut dispatch =
            Dispatch::new(kernel, &Mat::new(&self.matrices, 0, shape.units(), shape.dimension()));
        (dispatch.buffers[0], dispatch.params.width) = (Some(self.columns.clone()), groups as u32);
        let (groups, work) = (shape.units() * groups, shape.units() * self.order * self.order);
        Dispatch { groups, work, ..dispatch.with(mode, self.order, shape.stride()) }
    }

    /// Sets z on the blocks' columns.
    pub fn solve(&self, layered: Layered<'_>, state: &Buffer, model: &Buffer) {
        for (job, per_group) in
            [(Solving::Gather, 256), (Solving::Forward, 16), (Solving::Back, 16)]
        {
            let mut dispatch =
                self.dispatch(layered, Kernel::Blocks, job as u32, self.order.div_ceil(per_group));
            dispatch.buffers[4..6].clone_from_slice(&[Some(state.clone()), Some(model.clone())]);
            if let Solving::Back = job {
                dispatch.buffers.swap(4, 7);
            }
            layered.session.push(dispatch);
        }
    }
}
