//! One evaluation: a list of dispatches that ends in one wait and one readback.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ops::Range;

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice};
use futures_intrusive::channel::shared::oneshot_channel;
use wgpu::{Buffer, BufferUsages};

use super::dispatch::{Batch, Dispatch, Mat};
#[cfg(test)]
use super::faults::Fault;
use super::shader::{Kernel, Params, Vectors};
use super::store::{Chunk, GpuStore};
use crate::backend::GpuCounts;
use crate::{Result, Sample};

/// The work in one submit, in values read. The slowest GPUs take a fifth of a second for it, well
/// under the watchdogs' two.
const SUBMIT_WORK: usize = 1 << 29;
/// The alignment of uniforms that every device accepts.
const UNIFORM_STEP: usize = 256;
/// Tickets count up from the bits of a NaN, which no result has.
const FIRST_TICKET: u32 = 0x7fc0_0000;
/// The words that a thread of `clear.wgsl` takes.
const CLEARED_PER_THREAD: usize = 8;

/// The buffers and the pending work of one set of kernels.
pub(super) struct Session<'a> {
    pub store: &'a GpuStore,
    buffers: RefCell<HashMap<(&'static str, usize), Buffer>>,
    writes: RefCell<Vec<(Buffer, Vec<u8>)>>,
    dispatches: RefCell<Vec<Dispatch>>,
    /// The sample whose rows were last uploaded, and their buffers by chunk.
    listed: RefCell<(Sample, Vec<Option<Buffer>>)>,
    /// What was last sent under each name.
    sent: RefCell<HashMap<&'static str, Vec<f32>>>,
    /// Passes so far, each of which is a submit.
    pub passes: Cell<u32>,
    pub vectors: Cell<Vectors>,
    pub counts: Cell<GpuCounts>,
    /// The dispatches of the last evaluation.
    #[cfg(test)]
    pub last: RefCell<Vec<Dispatch>>,
}

impl<'a> Session<'a> {
    pub fn new(store: &'a GpuStore) -> Self {
        Self {
            store,
            buffers: RefCell::default(),
            writes: RefCell::default(),
            dispatches: RefCell::default(),
            listed: RefCell::new((Sample::all(0), vec![None; store.chunks.len()])),
            sent: RefCell::default(),
            passes: Cell::default(),
            vectors: Cell::new(Vectors::zeroed()),
            counts: Cell::new(store.counts),
            #[cfg(test)]
            last: RefCell::default(),
        }
    }

    fn named(
        &self,
        name: (&'static str, usize),
        bytes: usize,
        usage: BufferUsages,
    ) -> Result<Buffer> {
        let mut buffers = self.buffers.borrow_mut();
        if buffers.get(&name).is_none_or(|buffer| buffer.size() < bytes as u64) {
            buffers.insert(name, self.store.gpu.buffer(bytes, usage | BufferUsages::COPY_DST)?);
        }
        Ok(buffers[&name].clone())
    }

    /// A buffer of at least `len` floats, reused from call to call.
    pub fn scratch(&self, name: &'static str, len: usize) -> Result<Buffer> {
        self.scratch_at(name, 0, len)
    }

    /// As [`Self::scratch`], with a buffer for each layer.
    pub fn scratch_at(&self, name: &'static str, depth: usize, len: usize) -> Result<Buffer> {
        self.named((name, depth), 4 * len, BufferUsages::STORAGE | BufferUsages::COPY_SRC)
    }

    pub fn matrix(&self, name: &'static str, rows: usize, columns: usize) -> Result<Mat> {
        Ok(Mat::new(&self.scratch(name, rows * columns)?, 0, rows, columns))
    }

    /// As [`Self::scratch`], set to zero at this place among the dispatches.
    pub fn zeros(&self, name: &'static str, len: usize) -> Result<Buffer> {
        self.scratch(name, len).inspect(|buffer| self.clear(buffer, len))
    }

    pub fn clear(&self, buffer: &Buffer, len: usize) {
        if len > 0 {
            let clear = Dispatch::new(Kernel::Clear, &Mat::new(buffer, 0, 1, len));
            self.push(
                clear.with(0, 0, CLEARED_PER_THREAD).threads(len.div_ceil(CLEARED_PER_THREAD)),
            );
        }
    }

    /// The write comes before all dispatches of the evaluation, wherever it is made.
    pub fn write<T: Pod>(&self, buffer: &Buffer, values: &[T]) {
        self.writes.borrow_mut().push((buffer.clone(), cast_slice(values).to_vec()));
    }

    /// A buffer with `values`. They cross the bus unless they were the last to under this name.
    pub fn send(&self, name: &'static str, values: &[f64]) -> Result<Buffer> {
        self.send_single(name, values.iter().map(|&value| value as f32).collect())
    }

    pub fn send_single(&self, name: &'static str, values: Vec<f32>) -> Result<Buffer> {
        let (buffer, mut sent) = (self.scratch(name, values.len())?, self.sent.borrow_mut());
        if !values.is_empty() && sent.get(name) != Some(&values) {
            self.write(&buffer, &values);
            sent.insert(name, values);
        }
        Ok(buffer)
    }

    /// Splits a sample into batches of at most `limit(chunk)` rows. Its rows are uploaded unless they
    /// were the last to be.
    pub fn batches(
        &self,
        sample: &Sample,
        features: usize,
        limit: impl Fn(&Chunk) -> usize,
    ) -> Result<Vec<Batch<'a>>> {
        let (indices, (listed, lists)) = (sample.indices(), &mut *self.listed.borrow_mut());
        let stale = indices.is_some() && !listed.is_clone_of(sample);
        if stale {
            // Should a list fail, those before it no longer belong to the last sample.
            *listed = Sample::all(0);
        }
        let mut batches = Vec::new();
        for (chunk, list) in self.store.chunks.iter().zip(lists) {
            let positions = positions_in(chunk, sample);
            if let Some(rows) = indices.filter(|_| stale && !positions.is_empty()) {
                let bytes: &[u8] = cast_slice(&rows[positions.clone()]);
                let roomy = list.take().filter(|list| list.size() >= bytes.len() as u64);
                self.write(
                    list.insert(roomy.map_or_else(|| self.store.gpu.storage(bytes.len()), Ok)?),
                    bytes,
                );
            }
            let list = list.clone().filter(|_| indices.is_some());
            batches.extend(self.cut(chunk, positions, (list, 0), features, limit(chunk)));
        }
        if stale {
            *listed = sample.clone();
        }
        Ok(batches)
    }

    /// As [`Self::batches`], for several samples in one evaluation. Their rows go up as one list.
    pub fn batches_of_each<'s>(
        &self,
        samples: impl Iterator<Item = &'s Sample> + Clone,
        features: usize,
        limit: impl Fn(&Chunk) -> usize,
    ) -> Result<Vec<Vec<Batch<'a>>>> {
        let rows = Vec::from_iter(samples.clone().flat_map(Sample::iter).map(|row| row as u32));
        let (list, mut first) = (self.scratch("rows", rows.len())?, 0);
        self.write(&list, &rows);
        let of_sample = |sample: &Sample| {
            let mut batches = Vec::new();
            for chunk in &self.store.chunks {
                let positions = positions_in(chunk, sample);
                let listed = (Some(list.clone()), first + positions.start);
                batches.extend(self.cut(chunk, positions, listed, features, limit(chunk)));
            }
            first += sample.len();
            batches
        };
        Ok(samples.map(of_sample).collect())
    }

    /// Batches of at `most` rows, for some positions of a sample that lie in one chunk. They are equal,
    /// so that none is too small to fill the device. Any `list` has the rows from `first` on.
    fn cut(
        &self,
        chunk: &'a Chunk,
        positions: Range<usize>,
        (list, first): (Option<Buffer>, usize),
        features: usize,
        most: usize,
    ) -> Vec<Batch<'a>> {
        let (rows, most) = (positions.len().max(1), most.max(1));
        let size = rows.div_ceil(rows.div_ceil(most)).next_multiple_of(8).min(most);
        let batch = |position: usize| {
            let len = size.min(positions.end - position);
            let params = Params {
                first: (first + position - positions.start) as u32,
                count: len as u32,
                listed: list.is_some().into(),
                chunk_start: chunk.rows.start as u32,
                chunk_rows: chunk.rows.len() as u32,
                features: features as u32,
                extras: self.store.extras,
                ..Params::default()
            };
            Batch { chunk, list: list.clone(), position, len, params }
        };
        positions.clone().step_by(size).map(batch).collect()
    }

    pub fn push(&self, dispatch: Dispatch) {
        self.dispatches.borrow_mut().push(dispatch);
    }

    /// Calls `record` with a result buffer of `len` zeros, runs what it pushes, and reads the result.
    pub fn evaluate(
        &self,
        len: usize,
        record: impl FnOnce(&Buffer) -> Result<()>,
    ) -> Result<Vec<f32>> {
        let outcome = self.store.gpu.scoped(4 * len, || {
            // The word after the result is for the ticket.
            let result = self.scratch("result", len + 1)?;
            self.clear(&result, len);
            record(&result)?;
            self.run(&result, len)
        });
        if outcome.is_err() {
            // Nothing that was to be sent can be taken to have arrived.
            _ = (self.writes.take(), self.dispatches.take(), self.sent.take());
            self.listed.borrow_mut().0 = Sample::all(0);
        }
        outcome
    }

    /// Groups the dispatches into passes of bounded work, each ending in a seal. Also returns the
    /// ticket that the last seal leaves in `word` if all have run.
    fn sealed_passes(&self, word: &Mat) -> (Vec<Vec<Dispatch>>, u32) {
        let (mut passes, mut current, mut work) = (Vec::new(), Vec::new(), 0);
        for dispatch in self.dispatches.take() {
            if work > 0 && work + dispatch.work > SUBMIT_WORK {
                passes.push(std::mem::take(&mut current));
                work = 0;
            }
            work += dispatch.work;
            current.push(dispatch);
        }
        passes.push(current);
        // No ticket is one of the last evaluations', which lost work would leave in place.
        let mut ticket = FIRST_TICKET + self.passes.get() % (1 << 21);
        for (at, pass) in passes.iter_mut().enumerate() {
            ticket += 1;
            pass.push(Dispatch::new(Kernel::Seal, word).with((at > 0).into(), ticket as usize, 0));
        }
        self.passes.update(|count| count.wrapping_add(passes.len() as u32));
        (passes, ticket)
    }

    /// A ticket that comes back proves every step: it went up in the last of the writes, through the
    /// end of each pass, and down in the last word of the result.
    fn run(&self, result: &Buffer, len: usize) -> Result<Vec<f32>> {
        let (gpu, bytes) = (&self.store.gpu, 4 * (len + 1));
        let (passes, ticket) = self.sealed_passes(&Mat::new(result, len, 1, 1));
        let readback = self.named(("readback", 0), bytes, BufferUsages::MAP_READ)?;
        let mut encoders = self.encode(&passes)?;
        #[cfg(test)]
        self.last.replace(passes.concat());
        let copied = bytes as u64;
        #[cfg(test)]
        let copied = if gpu.faults.strikes(Fault::LostReadback) { 0 } else { copied };
        if let Some(last) = encoders.last_mut() {
            last.copy_buffer_to_buffer(result, 0, &readback, 0, copied);
        }
        self.submit(encoders)?;
        let mut values = self.read(&readback, bytes)?;
        match values.pop().map(f32::to_bits) == Some(ticket) {
            true => Ok(values),
            false => Err(gpu.lost("some of it did not finish")),
        }
    }

    /// An encoder for each pass. Their uniforms become the last of the writes.
    fn encode(&self, passes: &[Vec<Dispatch>]) -> Result<Vec<wgpu::CommandEncoder>> {
        // Writes all land before the first submit, so each dispatch needs parameters of its own.
        let mut uniforms = bytes_of(&self.vectors.get()).to_vec();
        for dispatch in passes.iter().flatten() {
            uniforms.resize(uniforms.len().next_multiple_of(UNIFORM_STEP), 0);
            uniforms.extend(bytes_of(&dispatch.params));
        }
        let uniform = self.named(("uniforms", 0), uniforms.len(), BufferUsages::UNIFORM)?;
        self.write(&uniform, &uniforms);

        let (gpu, unused) = (&self.store.gpu, self.scratch("unused", 4)?);
        let mut offsets = (size_of::<Vectors>()..).step_by(UNIFORM_STEP);
        let encode = |dispatches: &Vec<Dispatch>| {
            let mut encoder = gpu.device.create_command_encoder(&Default::default());
            let mut pass = encoder.begin_compute_pass(&Default::default());
            for (dispatch, offset) in dispatches.iter().zip(&mut offsets) {
                pass.set_pipeline(&gpu.pipeline(dispatch.kernel, self.store.storage)?);
                pass.set_bind_group(0, &self.bind(dispatch, &uniform, offset, &unused), &[]);
                let [x, y] = dispatch.grid();
                pass.dispatch_workgroups(x, y, 1);
                self.count(|counts| counts.dispatches += 1);
            }
            drop(pass);
            #[cfg(test)]
            if gpu.faults.strikes(Fault::DroppedPass) {
                encoder = gpu.device.create_command_encoder(&Default::default());
            }
            Ok(encoder)
        };
        passes.iter().map(encode).collect()
    }

    fn submit(&self, encoders: Vec<wgpu::CommandEncoder>) -> Result<()> {
        let (gpu, writes) = (&self.store.gpu, self.writes.take());
        #[cfg(test)]
        let writes = if gpu.faults.strikes(Fault::LostWrites) { Vec::new() } else { writes };
        let queue = gpu.queue();
        for (buffer, bytes) in writes {
            queue.write_buffer(&buffer, 0, &bytes);
            self.count(|counts| counts.bytes_sent += bytes.len() as u64);
        }
        for encoder in encoders {
            queue.submit([encoder.finish()]).ok_or_else(|| gpu.lost("a submit failed"))?;
        }
        #[cfg(test)]
        if gpu.faults.strikes(Fault::LostDevice) {
            gpu.device.destroy();
        }
        Ok(())
    }

    fn read(&self, readback: &Buffer, bytes: usize) -> Result<Vec<f32>> {
        let (gpu, range, (sender, receiver)) = (&self.store.gpu, ..bytes as u64, oneshot_channel());
        readback.map_async(wgpu::MapMode::Read, range, move |mapped| _ = sender.send(mapped));
        self.count(|counts| counts.round_trips += 1);
        gpu.wait()?;
        pollster::block_on(receiver.receive())
            .ok_or_else(|| gpu.lost("no answer"))?
            .map_err(|error| gpu.lost(error))?;
        let values = bytemuck::pod_collect_to_vec(
            &readback.get_mapped_range(range).map_err(|error| gpu.lost(error))?,
        );
        readback.unmap();
        self.count(|counts| counts.bytes_read += bytes as u64);
        Ok(values)
    }

    fn count(&self, change: impl FnOnce(&mut GpuCounts)) {
        let mut counts = self.counts.get();
        change(&mut counts);
        self.counts.set(counts);
    }

    fn bind(
        &self,
        dispatch: &Dispatch,
        uniform: &Buffer,
        offset: usize,
        unused: &Buffer,
    ) -> wgpu::BindGroup {
        let part = |offset: usize, size: usize| wgpu::BufferBinding {
            buffer: uniform,
            offset: offset as u64,
            size: wgpu::BufferSize::new(size as u64),
        };
        let storage = dispatch
            .buffers
            .iter()
            .map(|buffer| buffer.as_ref().unwrap_or(unused).as_entire_buffer_binding());
        let bindings = [part(offset, size_of::<Params>())]
            .into_iter()
            .chain(storage)
            .chain([part(0, size_of::<Vectors>())]);
        let entry = |(binding, buffer)| wgpu::BindGroupEntry {
            binding,
            resource: wgpu::BindingResource::Buffer(buffer),
        };
        let (gpu, entries) = (&self.store.gpu, Vec::from_iter((0..).zip(bindings).map(entry)));
        gpu.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: gpu.layout(),
            entries: &entries,
        })
    }
}

/// The positions in a sample of the rows that lie in a chunk.
fn positions_in(chunk: &Chunk, sample: &Sample) -> Range<usize> {
    let before = |row: usize| {
        let listed = |rows: &[u32]| rows.partition_point(|&other| (other as usize) < row);
        sample.indices().map_or(row.min(sample.len()), listed)
    };
    before(chunk.rows.start)..before(chunk.rows.end)
}
