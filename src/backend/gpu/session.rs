//! One evaluation: a list of dispatches that ends in one wait and one readback.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use bytemuck::{Zeroable, bytes_of, cast_slice};
use futures_intrusive::channel::shared::oneshot_channel;
use wgpu::{Buffer, BufferUsages};

use super::shader::{Kernel, Params, Vectors, View};
use super::upload::{Chunk, GpuStore};
use crate::{Result, Sample};

/// The work in one submit, in values read. The slowest GPUs take a fifth of a second for it, well
/// under the watchdogs' two.
const SUBMIT_WORK: usize = 1 << 29;
/// The alignment of uniforms that every device accepts.
const UNIFORM_STEP: usize = 256;

/// A matrix in a buffer of floats.
#[derive(Clone)]
pub(super) struct Mat {
    pub buffer: Buffer,
    pub view: View,
    pub rows: usize,
    pub columns: usize,
}

impl Mat {
    /// Row after row, from element `offset` on.
    pub fn new(buffer: &Buffer, offset: usize, rows: usize, columns: usize) -> Self {
        let view =
            View { offset: offset as u32, row_step: columns as u32, column_step: 1, role: 0 };
        Self { buffer: buffer.clone(), view, rows, columns }
    }

    pub fn transposed(&self) -> Self {
        let view =
            View { row_step: self.view.column_step, column_step: self.view.row_step, ..self.view };
        Self { view, rows: self.columns, columns: self.rows, ..self.clone() }
    }

    /// The first `columns` columns.
    pub fn left(&self, columns: usize) -> Self {
        Self { columns, ..self.clone() }
    }

    /// All but the first `columns` columns.
    pub fn after(&self, columns: usize) -> Self {
        let view =
            View { offset: self.view.offset + columns as u32 * self.view.column_step, ..self.view };
        Self { view, columns: self.columns - columns, ..self.clone() }
    }

    /// As an output that is added to.
    pub fn adding(&self) -> Self {
        Self { view: View { role: 1, ..self.view }, ..self.clone() }
    }
}

/// Rows of a sample that lie in one chunk.
pub(super) struct Batch<'a> {
    pub chunk: &'a Chunk,
    pub list: Option<Buffer>,
    /// The position of the first row in the sample.
    pub position: usize,
    pub len: usize,
    pub params: Params,
}

pub(super) struct Dispatch {
    pub kernel: Kernel,
    pub params: Params,
    /// Bindings 1 to 8.
    pub buffers: [Option<Buffer>; 8],
    pub groups: [usize; 3],
    /// In values read; 16 multiplications on values in a tile count as one.
    pub work: usize,
}

enum Command {
    Clear(Buffer, u64),
    Dispatch(Box<Dispatch>),
}

/// What has crossed between the host and the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Traffic {
    pub round_trips: u64,
    pub submits: u64,
    pub bytes_up: usize,
    pub bytes_down: usize,
}

/// The buffers and the pending commands of one set of kernels.
pub(super) struct Session<'a> {
    pub store: &'a GpuStore,
    buffers: RefCell<HashMap<(&'static str, usize), Buffer>>,
    commands: RefCell<Vec<Command>>,
    /// The sample whose rows were last uploaded, and their buffers by chunk.
    listed: RefCell<(Sample, Vec<Option<Buffer>>)>,
    pub vectors: Cell<Vectors>,
    pub traffic: Cell<Traffic>,
    #[cfg(test)]
    pub kill_next_submit: Cell<bool>,
}

impl<'a> Session<'a> {
    pub fn new(store: &'a GpuStore) -> Self {
        Self {
            store,
            buffers: RefCell::default(),
            commands: RefCell::default(),
            listed: RefCell::new((Sample::all(0), vec![None; store.chunks.len()])),
            vectors: Cell::new(Vectors::zeroed()),
            traffic: Cell::default(),
            #[cfg(test)]
            kill_next_submit: Cell::default(),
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

    /// As [`Self::scratch`], set to zero at this place among the commands.
    pub fn zeros(&self, name: &'static str, len: usize) -> Result<Buffer> {
        let buffer = self.scratch(name, len)?;
        self.commands.borrow_mut().push(Command::Clear(buffer.clone(), 4 * len as u64));
        Ok(buffer)
    }

    /// The write comes before all commands of the evaluation, wherever it is made.
    pub fn write(&self, buffer: &Buffer, bytes: &[u8]) {
        self.store.gpu.queue.write_buffer(buffer, 0, bytes);
        self.traffic
            .update(|traffic| Traffic { bytes_up: traffic.bytes_up + bytes.len(), ..traffic });
    }

    pub fn send(&self, name: &'static str, values: &[f64]) -> Result<Buffer> {
        let buffer = self.scratch(name, values.len())?;
        self.write(&buffer, cast_slice(&Vec::from_iter(values.iter().map(|&value| value as f32))));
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
        let before = |row: usize| {
            indices.map_or(row.min(sample.len()), |rows| {
                rows.partition_point(|&other| (other as usize) < row)
            })
        };
        let mut batches = Vec::new();
        for (chunk, list) in self.store.chunks.iter().zip(lists) {
            let (start, end) = (before(chunk.rows.start), before(chunk.rows.end));
            if let Some(rows) = indices.filter(|_| stale && end > start) {
                let bytes: &[u8] = cast_slice(&rows[start..end]);
                let roomy = list.take().filter(|list| list.size() >= bytes.len() as u64);
                self.write(
                    list.insert(roomy.map_or_else(|| self.store.gpu.storage(bytes.len()), Ok)?),
                    bytes,
                );
            }
            // Equal batches, so that none is too small to fill the device.
            let (rows, most) = ((end - start).max(1), limit(chunk).max(1));
            let size = rows.div_ceil(rows.div_ceil(most)).next_multiple_of(8).min(most);
            for position in (start..end).step_by(size) {
                let len = size.min(end - position);
                let params = Params {
                    first: (position - start) as u32,
                    count: len as u32,
                    listed: indices.is_some().into(),
                    chunk_start: chunk.rows.start as u32,
                    chunk_rows: chunk.rows.len() as u32,
                    features: features as u32,
                    extras: self.store.extras,
                    ..Params::default()
                };
                batches.push(Batch { chunk, list: list.clone(), position, len, params });
            }
        }
        if stale {
            *listed = sample.clone();
        }
        Ok(batches)
    }

    pub fn push(&self, dispatch: Dispatch) {
        self.commands.borrow_mut().push(Command::Dispatch(Box::new(dispatch)));
    }

    /// Calls `record` with a result buffer of `len` zeros, runs what it pushes, and reads the result.
    pub fn evaluate(
        &self,
        len: usize,
        record: impl FnOnce(&Buffer) -> Result<()>,
    ) -> Result<Vec<f32>> {
        self.store.gpu.scoped(4 * len, || {
            self.commands.borrow_mut().clear();
            let result = self.zeros("result", len + 1)?;
            record(&result)?;
            self.run(&result, len)
        })
    }

    /// Groups the commands into submits of bounded work, each ending in a seal.
    fn submits(&self, result: &Buffer, len: usize, serial: u32) -> Vec<Vec<Command>> {
        let (mut submits, mut current, mut work) = (Vec::new(), Vec::new(), 0);
        for command in self.commands.take() {
            let more = if let Command::Dispatch(dispatch) = &command { dispatch.work } else { 0 };
            if work > 0 && work + more > SUBMIT_WORK {
                submits.push(std::mem::take(&mut current));
                work = 0;
            }
            work += more;
            current.push(command);
        }
        submits.push(current);
        for commands in &mut submits {
            let params = Params {
                k: serial,
                out: View { offset: len as u32, ..View::default() },
                ..Params::default()
            };
            let mut buffers: [Option<Buffer>; 8] = Default::default();
            buffers[7] = Some(result.clone());
            commands.push(Command::Dispatch(Box::new(Dispatch {
                kernel: Kernel::Seal,
                params,
                buffers,
                groups: [1; 3],
                work: 0,
            })));
        }
        submits
    }

    fn run(&self, result: &Buffer, len: usize) -> Result<Vec<f32>> {
        let (gpu, bytes) = (&self.store.gpu, 4 * (len + 1));
        // It differs from the last evaluation's, whose result a killed submit would leave in place.
        let serial = 1 + self.traffic.get().round_trips as u32 % 251;
        let submits = self.submits(result, len, serial);

        // Writes all land before the first submit, so each dispatch needs parameters of its own.
        let mut uniforms = bytes_of(&self.vectors.get()).to_vec();
        for command in submits.iter().flatten() {
            if let Command::Dispatch(dispatch) = command {
                uniforms.resize(uniforms.len().next_multiple_of(UNIFORM_STEP), 0);
                uniforms.extend(bytes_of(&dispatch.params));
            }
        }
        let uniform = self.named(("uniforms", 0), uniforms.len(), BufferUsages::UNIFORM)?;
        self.write(&uniform, &uniforms);
        let (readback, unused) = (
            self.named(("readback", 0), bytes, BufferUsages::MAP_READ)?,
            self.scratch("unused", 4)?,
        );

        let (mut offsets, mut last) = ((size_of::<Vectors>()..).step_by(UNIFORM_STEP), None);
        for (at, commands) in submits.iter().enumerate() {
            let mut encoder = gpu.device.create_command_encoder(&Default::default());
            for run in commands
                .chunk_by(|a, b| matches!((a, b), (Command::Dispatch(_), Command::Dispatch(_))))
            {
                if let [Command::Clear(buffer, bytes)] = run {
                    encoder.clear_buffer(buffer, 0, Some(*bytes));
                    continue;
                }
                let mut pass = encoder.begin_compute_pass(&Default::default());
                for (command, offset) in run.iter().zip(&mut offsets) {
                    let Command::Dispatch(dispatch) = command else { continue };
                    pass.set_pipeline(&gpu.pipeline(dispatch.kernel, self.store.storage));
                    pass.set_bind_group(0, &self.bind(dispatch, &uniform, offset, &unused), &[]);
                    let [x, y, z] = dispatch.groups.map(|groups| groups as u32);
                    pass.dispatch_workgroups(x, y, z);
                }
            }
            if at + 1 == submits.len() {
                encoder.copy_buffer_to_buffer(result, 0, &readback, 0, bytes as u64);
            }
            #[cfg(test)]
            if self.kill_next_submit.take() {
                encoder = gpu.device.create_command_encoder(&Default::default());
            }
            last = gpu.queue.submit([encoder.finish()]);
        }

        let (sender, receiver) = oneshot_channel();
        readback
            .map_async(wgpu::MapMode::Read, ..bytes as u64, move |mapped| _ = sender.send(mapped));
        gpu.wait(last)?;
        pollster::block_on(receiver.receive())
            .ok_or_else(|| gpu.lost("no answer"))?
            .map_err(|error| gpu.lost(error))?;
        let mut values: Vec<f32> = bytemuck::pod_collect_to_vec(
            &readback.get_mapped_range(..bytes as u64).map_err(|error| gpu.lost(error))?,
        );
        readback.unmap();
        self.traffic.update(|traffic| Traffic {
            round_trips: traffic.round_trips + 1,
            submits: traffic.submits + submits.len() as u64,
            bytes_down: traffic.bytes_down + bytes,
            ..traffic
        });
        match values.pop() == Some((serial as usize * submits.len()) as f32) {
            true => Ok(values),
            false => Err(gpu.lost("a submit did not finish")),
        }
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
