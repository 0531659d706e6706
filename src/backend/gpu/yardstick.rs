//! Kernels that no fit runs, which the others are measured against.

use super::dispatch::{Dispatch, Mat};
use super::fused;
use super::operations::{Factor, Form};
use super::session::Session;
use super::shader::{FusedJob, Kernel};
use super::store::GpuStore;
use crate::core::ensure;
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// Reads what a gradient reads, and only adds it up.
pub(super) fn read(session: &Session<'_>, shape: &Shape) -> Result<f64> {
    ensure!(
        fused::applies(session, shape),
        "only narrow, dense rows have a kernel that just reads"
    );
    let mean = fused::evaluate(
        session,
        shape,
        FusedJob::Read,
        [&[], &[]],
        &Sample::all(session.store.rows.len()),
        CurvatureKind::Hessian,
    )?;
    Ok(mean.iter().sum())
}

impl GpuStore {
    /// The product of an m x k and a k x n matrix of fixed numbers, by tiles or naively.
    pub(crate) fn multiply(&self, [m, k, n]: [usize; 3], tiled: bool) -> Result<Vec<f32>> {
        let session = Session::new(self);
        session.evaluate(m * n, |result| {
            let filled = |name, rows: usize, columns: usize| {
                let values = Vec::from_iter((0..rows * columns).map(|at| (at % 7) as f64 - 3.0));
                session.send(name, &values).map(|buffer| Mat::new(&buffer, 0, rows, columns))
            };
            let (a, b, out) = (filled("a", m, k)?, filled("b", k, n)?, Mat::new(result, 0, m, n));
            if tiled {
                return session.multiply(&Factor::Matrix(a), &b, &out, Form::Plain);
            }
            session.push(Dispatch::new(Kernel::MultiplyNaive, &out).a(&a).b(&b).with(0, k, 0));
            Ok(())
        })
    }
}
