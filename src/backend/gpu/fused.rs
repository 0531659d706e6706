//! The fast path: linear problems with one score, on narrow, dense rows, with one kernel for each evaluation.

use super::operations::Slots;
use super::session::{Dispatch, Mat, Session};
use super::shader::{FUSED_VECTORS, FusedJob, Kernel, Vectors};
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

const THREADS: usize = 64;
/// Rows in one dispatch.
const BATCH_ROWS: usize = 1 << 22;

pub(super) fn applies(session: &Session<'_>, shape: &Shape) -> bool {
    shape.dimension() == shape.stride()
        && session.store.scales.is_none()
        && shape.features <= 4 * FUSED_VECTORS as usize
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
    let vectors = shape.features.div_ceil(4);
    let kernel = Kernel::Fused { vectors: vectors as u32, job, loss: shape.problem.loss() };
    let (size, gauss_newton) = (4 * vectors + 4, kind == CurvatureKind::GaussNewton);
    session.vectors.set(Vectors { x: padded(x), v: padded(vector) });
    let batches = session.batches(sample, shape.features, |_| BATCH_ROWS)?;
    let slots = Slots::new(batches.len(), size);
    let result = session.evaluate(slots.len(), |result| {
        for (at, batch) in batches.iter().enumerate() {
            // Enough rows per thread to outweigh its share of the sum, in enough groups to fill a card.
            let span = (batch.len / (THREADS * 512)).clamp(8, 64);
            let groups = batch.len.div_ceil(THREADS * span);
            let partials = session.matrix("partials", groups, size)?;
            let dispatch =
                Dispatch::new(kernel, &partials).on(batch).with(gauss_newton.into(), 0, span);
            session.push(Dispatch { groups: [groups, 1, 1], work: batch.len * size, ..dispatch });
            session.reduce(
                &partials,
                groups,
                size,
                &Mat::new(result, slots.offset(at), 1, size).adding(),
            );
        }
        Ok(())
    })?;
    let mut mean = slots.mean(&result, sample.len());
    mean.truncate(size - 2);
    mean.drain(shape.features..size - 4);
    Ok(mean)
}
