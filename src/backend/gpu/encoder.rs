//! Turns a list of dispatches into wgpu's commands, in passes of bounded work that hand on a ticket.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytemuck::{bytes_of, pod_collect_to_vec};
use wgpu::{BindGroup, Buffer, BufferUsages};

use super::context::STORAGE;
use super::dispatch::{Dispatch, Mat};
#[cfg(test)]
use super::faults::Fault;
use super::flight::{Flight, Readback, SUBMIT_WORK, Write};
use super::pool::{Named, Pool};
use super::shader::{Kernel, Params, Vectors};
use super::store::GpuStore;
use crate::Result;
use crate::backend::Account;

/// The alignment of uniforms that every device accepts.
const UNIFORM_STEP: usize = 256;
/// Tickets count up from the bits of a NaN, which no result has.
const FIRST_TICKET: u32 = 0x7fc0_0000;
/// A bind group holds on to its buffers, so it is dropped after so many evaluations without a use.
const IDLE_EVALUATIONS: u64 = 16;

/// The uniforms and the storage buffers of a dispatch.
type Bindings = (Buffer, [Option<Buffer>; 8]);

#[derive(Default)]
pub(super) struct Encoder {
    buffers: Named,
    readbacks: Pool,
    /// Each with the number of the last evaluation that used it.
    groups: HashMap<Bindings, (BindGroup, u64)>,
    evaluations: u64,
    /// If set, it takes the times at which the first pass begins and the last one ends.
    pub clock: Option<wgpu::QuerySet>,
    /// The passes of the last evaluation.
    #[cfg(test)]
    pub last: Vec<Vec<Dispatch>>,
}

impl Encoder {
    /// A ticket that comes back proves every step: it went up in the last of the writes, through the
    /// end of each pass, and down in the word after the `result`.
    pub fn encode(
        &mut self,
        store: &GpuStore,
        account: &Account,
        (mut writes, dispatches): (Vec<Write>, Vec<Dispatch>),
        vectors: &Vectors,
        result: &Mat,
    ) -> Result<Flight> {
        let (gpu, bytes) = (&store.gpu, 4 * (result.columns + 1));
        let (passes, ticket) =
            sealed_passes(store, dispatches, &Mat::new(&result.buffer, result.columns, 1, 1));
        // Writes all land before the first pass, so each dispatch needs parameters of its own.
        let mut uniforms = bytes_of(vectors).to_vec();
        for dispatch in passes.iter().flatten() {
            uniforms.resize(uniforms.len().next_multiple_of(UNIFORM_STEP), 0);
            uniforms.extend(bytes_of(&dispatch.params));
        }
        let usage = BufferUsages::UNIFORM | BufferUsages::COPY_DST;
        let uniform = self.buffers.get(gpu, ("uniforms", 0), uniforms.len().max(1 << 14), usage)?;
        writes.push((uniform.clone(), Arc::new(pod_collect_to_vec(&uniforms))));
        let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
        let buffer = self.readbacks.take(gpu, bytes, usage)?;

        self.evaluations += 1;
        self.groups.retain(|_, (_, used)| *used + IDLE_EVALUATIONS > self.evaluations);
        let (mut commands, mut offsets) =
            (Vec::new(), (size_of::<Vectors>() as u32..).step_by(UNIFORM_STEP));
        for (at, dispatches) in passes.iter().enumerate() {
            let (mut encoder, is_last) =
                (gpu.device.create_command_encoder(&Default::default()), at + 1 == passes.len());
            let clock = self.clock.clone().filter(|_| at == 0 || is_last);
            let timestamp_writes =
                clock.as_ref().map(|query_set| wgpu::ComputePassTimestampWrites {
                    query_set,
                    beginning_of_pass_write_index: (at == 0).then_some(0),
                    end_of_pass_write_index: is_last.then_some(1),
                });
            let mut pass = encoder
                .begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            for (dispatch, offset) in dispatches.iter().zip(&mut offsets) {
                pass.set_pipeline(&gpu.pipeline(
                    dispatch.kernel,
                    store.storage,
                    &account.ledger,
                )?);
                pass.set_bind_group(0, &self.bind(store, dispatch, &uniform)?, &[offset]);
                let [x, y] = dispatch.grid();
                pass.dispatch_workgroups(x, y, 1);
            }
            drop(pass);
            #[cfg(test)]
            if gpu.faults.strikes(Fault::DroppedPass) {
                encoder = gpu.device.create_command_encoder(&Default::default());
            }
            let is_read = is_last;
            #[cfg(test)]
            let is_read = is_read && !gpu.faults.strikes(Fault::LostReadback);
            if is_read {
                encoder.copy_buffer_to_buffer(&result.buffer, 0, &buffer, 0, bytes as u64);
            }
            commands.push((encoder.finish(), dispatches.iter().map(|one| one.work).sum()));
        }
        account.count(|counts| {
            counts.dispatches += passes.iter().map(Vec::len).sum::<usize>() as u64;
            counts.bytes_sent +=
                writes.iter().map(|(_, words)| 4 * words.len() as u64).sum::<u64>();
            counts.bytes_read += bytes as u64;
        });
        #[cfg(test)]
        {
            self.last = passes;
        }
        let readback = Readback { buffer, bytes, ticket, pool: self.readbacks.clone() };
        Ok(Flight::new(gpu, account, writes, commands, readback))
    }

    fn bind(
        &mut self,
        store: &GpuStore,
        dispatch: &Dispatch,
        uniform: &Buffer,
    ) -> Result<BindGroup> {
        let (gpu, key) = (&store.gpu, (uniform.clone(), dispatch.buffers.clone()));
        if let Some((group, used)) = self.groups.get_mut(&key) {
            *used = self.evaluations;
            return Ok(group.clone());
        }
        let unused = self.buffers.get(gpu, ("unused", 0), 16, STORAGE)?;
        let start = |size: usize| wgpu::BufferBinding {
            buffer: uniform,
            offset: 0,
            size: wgpu::BufferSize::new(size as u64),
        };
        let storage = dispatch
            .buffers
            .iter()
            .map(|buffer| buffer.as_ref().unwrap_or(&unused).as_entire_buffer_binding());
        let bindings = [start(size_of::<Params>())]
            .into_iter()
            .chain(storage)
            .chain([start(size_of::<Vectors>())]);
        let entry = |(binding, buffer)| wgpu::BindGroupEntry {
            binding,
            resource: wgpu::BindingResource::Buffer(buffer),
        };
        let entries = &Vec::from_iter((0..).zip(bindings).map(entry));
        let group = gpu.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: gpu.layout(),
            entries,
        });
        self.groups.insert(key, (group.clone(), self.evaluations));
        Ok(group)
    }
}

/// Groups the dispatches into passes of bounded work, each ending in a seal. Also returns the
/// ticket that the last seal leaves in `word` if all have run.
fn sealed_passes(
    store: &GpuStore,
    dispatches: Vec<Dispatch>,
    word: &Mat,
) -> (Vec<Vec<Dispatch>>, u32) {
    let (mut passes, mut current, mut work) = (Vec::new(), Vec::new(), 0);
    for dispatch in dispatches {
        if work > 0 && work + dispatch.work > SUBMIT_WORK {
            passes.push(std::mem::take(&mut current));
            work = 0;
        }
        work += dispatch.work;
        current.push(dispatch);
    }
    passes.push(current);
    // No ticket is one of the last evaluations', which lost work would leave in place.
    let mut ticket = FIRST_TICKET
        + store.shared.passes.fetch_add(passes.len() as u32, Ordering::Relaxed) % (1 << 21);
    for (at, pass) in passes.iter_mut().enumerate() {
        ticket += 1;
        pass.push(Dispatch::new(Kernel::Seal, word).with((at > 0).into(), ticket as usize, 0));
    }
    (passes, ticket)
}
