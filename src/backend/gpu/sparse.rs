//! The kernels on sparse rows, as operations on matrices.

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, FULL_CARD, Mat};
use super::operations::Form;
use super::session::Session;
use super::shader::Kernel;
use crate::Result;

/// The most entries of a row that one thread takes.
const LONGEST_LOOP: usize = 1 << 14;
/// The most units that a workgroup takes.
const WIDEST_TEAM: usize = 32;

/// How a workgroup shares out rows; see `sparse_threads.wgsl`.
struct Teams {
    width: usize,
    /// A power of two that leaves each thread a few entries of a mean row.
    span: usize,
    /// The workgroups that it takes to cover the units.
    across: usize,
}

impl Teams {
    fn new(batch: &Batch<'_>, units: usize) -> Self {
        let least = batch.chunk.longest_row.div_ceil(LONGEST_LOOP).next_power_of_two().min(256);
        let across = units.div_ceil(WIDEST_TEAM.min(256 / least));
        let width = units.div_ceil(across);
        // Of a wide team's few places in a workgroup, a long span would leave many unused.
        let most = 1 << (256 / width / if width.is_power_of_two() { 1 } else { 3 }).max(1).ilog2();
        Self {
            width,
            span: (batch.chunk.mean_row() / 8).next_power_of_two().min(most).max(least),
            across,
        }
    }

    fn rows(&self) -> usize {
        256 / (self.width * self.span)
    }

    /// Each workgroup takes so many `rows` of the batch.
    fn take(&self, mut dispatch: Dispatch, rows: usize) -> Dispatch {
        (dispatch.params.width, dispatch.params.span) = (self.width as u32, self.span as u32);
        dispatch.params.block = rows as u32;
        Dispatch {
            groups: (dispatch.params.count as usize).div_ceil(rows) * self.across,
            ..dispatch
        }
    }
}

impl Session<'_> {
    /// A batch as a plain matrix of so many `columns`, the last of which is a 1. It takes all of the
    /// batch's, or those that have `places`.
    pub fn expand(
        &self,
        batch: &Batch<'_>,
        places: Option<&Buffer>,
        columns: usize,
    ) -> Result<Mat> {
        let out = Mat::new(&self.zeros("expanded", batch.len * columns)?, 0, batch.len, columns);
        let span = Teams::new(batch, 1).span;
        let mut dispatch =
            Dispatch::new(Kernel::Expand, &out).on(batch).with(places.is_some().into(), 0, span);
        dispatch.buffers[4] = places.cloned();
        self.push(dispatch.threads(batch.len * span));
        Ok(out)
    }

    /// out = Z B.
    pub fn sparse_forward(&self, batch: &Batch<'_>, b: &Mat, out: &Mat, form: Form) -> Result<()> {
        let (teams, entries, mut b) =
            (Teams::new(batch, out.columns), batch.len * batch.chunk.mean_row(), b.clone());
        // A column's weights are put side by side, if they will be read more than once.
        if b.columns > 1 && b.view.column_step != 1 && entries > b.rows {
            let by_columns = self.matrix("by columns", b.rows, b.columns)?;
            self.copy(&b, &by_columns);
            b = by_columns;
        }
        let dispatch =
            Dispatch::new(Kernel::SparseForward, out).on(batch).b(&b).with(form as u32, 0, 0);
        self.push(Dispatch {
            work: 4 * entries * out.columns,
            ..teams.take(dispatch, teams.rows())
        });
        Ok(())
    }

    /// out += Zᵀ U.
    pub fn sparse_backward(&self, batch: &Batch<'_>, u: &Mat, out: &Mat, form: Form) -> Result<()> {
        let teams = Teams::new(batch, u.columns);
        // The more rows a workgroup takes, the fewer sums it hands on for each.
        let rounds = (batch.len * teams.across / FULL_CARD).min(1024) / teams.rows();
        let rounds = rounds.min(LONGEST_LOOP / (4 + batch.chunk.longest_row / teams.span)).max(1);
        self.in_fixed_point(batch, (u, None), out, form, |scatter| {
            let mut scatter = teams.take(scatter, rounds * teams.rows());
            scatter.buffers[4] =
                self.store.columns.as_ref().map(|columns| columns.frequent.clone());
            Dispatch { work: 16 * batch.len * u.columns * batch.chunk.mean_row(), ..scatter }
        })
    }

    /// out += Zᵀ diag(u) Z, on some `chosen` columns with their `places`.
    pub fn sparse_gram(
        &self,
        batch: &Batch<'_>,
        (chosen, places): (&Mat, &Buffer),
        u: &Mat,
        out: &Mat,
    ) -> Result<()> {
        self.in_fixed_point(batch, (u, Some(chosen)), out, Form::Gram, |mut outer| {
            outer.buffers[4] = Some(places.clone());
            let work =
                16 * batch.len * batch.chunk.mean_row() * batch.chunk.mean_row().min(out.rows);
            Dispatch { kernel: Kernel::SparseOuter, groups: batch.len, work, ..outer }
        })
    }

    /// Adds to `out` what a kernel sums in fixed point. `complete` makes its dispatch from a common one.
    fn in_fixed_point(
        &self,
        batch: &Batch<'_>,
        (u, chosen): (&Mat, Option<&Mat>),
        out: &Mat,
        form: Form,
        complete: impl FnOnce(Dispatch) -> Dispatch,
    ) -> Result<()> {
        let outputs = out.rows * out.columns;
        let copies = ((1 << 16) / outputs).min(batch.len / 256).clamp(1, 64);
        let sums = self.zeros("fixed point", 2 + 2 * copies * outputs)?;
        let scales = self.store.columns.as_ref().map(|columns| &columns.scales);
        let prepare = |kernel, out: &Mat| {
            Dispatch::new(kernel, out).on(batch).b(u).c(scales).with(form as u32, copies, 0)
        };
        let fixed = Mat::new(&sums, 0, out.rows, out.columns);
        self.push(
            prepare(Kernel::SparseExtent, &fixed.left(u.columns)).threads(batch.len * u.columns),
        );
        self.push(complete(prepare(Kernel::SparseScatter, &fixed)));
        let mut collect = chosen.into_iter().fold(prepare(Kernel::SparseCollect, out), Dispatch::a);
        collect.buffers[0] = Some(sums);
        self.push(collect);
        Ok(())
    }
}
