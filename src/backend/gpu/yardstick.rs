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
    pub(crate) fn multiply(&self, sizes @ [m, _, n]: [usize; 3], tiled: bool) -> Result<Vec<f32>> {
        let session = Session::new(self);
        session.evaluate(m * n, |result| multiply(&session, sizes, tiled, result))
    }

    /// The seconds of one tiled product of that kind, and whether the card's own clock told them. The host's
    /// includes a part of a round trip.
    #[cfg(feature = "cli")]
    pub(crate) fn time_product(&self, sizes @ [m, _, n]: [usize; 3]) -> Result<(f64, bool)> {
        const PRODUCTS: usize = 4;
        let (session, device) = (Session::new(self), &self.gpu.device);
        let run = |count: usize| {
            let out = session.scratch("product", m * n)?;
            session
                .evaluate(0, |_| (0..count).try_for_each(|_| multiply(&session, sizes, true, &out)))
        };
        // The first sends the factors.
        run(1)?;
        let clock = device.features().contains(wgpu::Features::TIMESTAMP_QUERY).then(|| {
            device.create_query_set(&wgpu::QuerySetDescriptor {
                label: None,
                ty: wgpu::QueryType::Timestamp,
                count: 2,
            })
        });
        session.encoder.borrow_mut().clock = clock.clone();
        let started = std::time::Instant::now();
        run(PRODUCTS)?;
        let by_host = started.elapsed().as_secs_f64();
        let by_card =
            clock.map(|clock| self.gpu.scoped(16, || self.read_clock(&clock))).transpose()?;
        let by_card = by_card.filter(|&seconds| seconds > 0.0 && seconds <= by_host);
        Ok((by_card.unwrap_or(by_host) / PRODUCTS as f64, by_card.is_some()))
    }

    /// The seconds between two timestamps.
    #[cfg(feature = "cli")]
    fn read_clock(&self, clock: &wgpu::QuerySet) -> Result<f64> {
        use wgpu::BufferUsages as Usage;
        let gpu = &self.gpu;
        let (resolved, readback) = (
            gpu.buffer(16, Usage::QUERY_RESOLVE | Usage::COPY_SRC)?,
            gpu.buffer(16, Usage::MAP_READ | Usage::COPY_DST)?,
        );
        let mut encoder = gpu.device.create_command_encoder(&Default::default());
        encoder.resolve_query_set(clock, 0..2, &resolved, 0);
        encoder.copy_buffer_to_buffer(&resolved, 0, &readback, 0, 16);
        gpu.submit(vec![vec![encoder.finish()]], &Default::default())?;
        readback.map_async(wgpu::MapMode::Read, .., drop);
        gpu.wait(None)?;
        let view = readback.get_mapped_range(..16).map_err(|error| gpu.lost(error))?;
        let [start, end]: [u64; 2] = bytemuck::pod_read_unaligned(&view);
        Ok(1e-9 * f64::from(gpu.queue().get_timestamp_period()) * end.wrapping_sub(start) as f64)
    }
}

fn multiply(
    session: &Session<'_>,
    [m, k, n]: [usize; 3],
    tiled: bool,
    result: &wgpu::Buffer,
) -> Result<()> {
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
}
