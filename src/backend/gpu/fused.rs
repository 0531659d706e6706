//! The fast path: linear problems with one score, on narrow, dense rows, with one kernel for each evaluation.

use super::dispatch::{Dispatch, FULL_CARD, Mat};
use super::operations::Slots;
use super::session::Session;
use super::shader::{FUSED_VECTORS, FusedJob, Kernel, Vectors};
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

const THREADS: usize = 64;
/// The most rows that one thread adds up.
pub(super) const LONGEST_SPAN: usize = 64;
/// Rows in one dispatch.
const BATCH_ROWS: usize = 1 << 22;

/// Whether the problem would take this path on dense rows.
pub(super) fn suits(shape: &Shape) -> bool {
    shape.dimension() == shape.stride() && shape.features <= 4 * FUSED_VECTORS as usize
}

pub(super) fn applies(session: &Session<'_>, shape: &Shape) -> bool {
    suits(shape) && session.store.columns.is_none()
}

pub(super) fn kernel(shape: &Shape, job: FusedJob) -> Kernel {
    Kernel::Fused { vectors: shape.features.div_ceil(4) as u32, job, loss: shape.loss() }
}

fn padded(vector: &[f64]) -> [f32; 64] {
    let mut padded = [0.0; 64];
    if let Some((bias, weights)) = vector.split_last() {
        padded.iter_mut().zip(weights).for_each(|(padded, &weight)| *padded = weight as f32);
        padded[4 * FUSED_VECTORS as usize] = *bias as f32;
    }
    padded
}

/// The mean of the job's vector, followed by the mean loss. `vector` and `kind` count for a product.
pub(super) fn evaluate(
    session: &Session<'_>,
    shape: &Shape,
    job: FusedJob,
    [x, vector]: [&[f64]; 2],
    sample: &Sample,
    kind: CurvatureKind,
) -> Result<Vec<f64>> {
    let (vectors, kernel) = (shape.features.div_ceil(4), kernel(shape, job));
    let (size, gauss_newton) = (4 * vectors + 4, kind == CurvatureKind::GaussNewton);
    session.vectors.set(Vectors { x: padded(x), v: padded(vector) });
    let batches = session.batches(sample, shape.features, |_| BATCH_ROWS)?;
    let slots = Slots::new(batches.len(), size);
    let result = session.evaluate(slots.len(), |result| {
        for (at, batch) in batches.iter().enumerate() {
            // The more rows a thread takes, the less its share of the workgroup's sum weighs.
            let span = (batch.len / (THREADS * FULL_CARD)).clamp(2, LONGEST_SPAN);
            let groups = batch.len.div_ceil(THREADS * span);
            let partials = session.matrix("partials", groups, size)?;
            let dispatch =
                Dispatch::new(kernel, &partials).on(batch).with(gauss_newton.into(), 0, span);
            session.push(Dispatch { groups, work: batch.len * size, ..dispatch });
            session.reduce(
                &partials,
                groups,
                size,
                &Mat::new(result, slots.offset(at), 1, size).adding(),
            );
        }
        Ok(())
    })?;
    let mut mean = vec![0.0; size - 2];
    slots.total(&result, 0, 1.0 / sample.len() as f64, &mut mean);
    mean.drain(shape.features..size - 4);
    Ok(mean)
}
