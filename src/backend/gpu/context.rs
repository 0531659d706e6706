//! A wgpu device, with its pipelines, and with its failures turned into errors.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use wgpu::{BufferUsages, ComputePipeline, ErrorFilter};

use super::adapters::{self, AdapterInfo, Choice};
use super::shader::Kernel;
use crate::backend::{Activity, Ledger};
use crate::core::locked;
use crate::{Error, Result, Storage};

/// Watchdogs end stuck work long before this. It is for drivers that have none.
const PATIENCE: Duration = Duration::from_secs(3600);
/// The bytes after the contents of every buffer, so that four floats can be read from any element on.
const PADDING: usize = 12;

pub(super) const STORAGE: BufferUsages =
    BufferUsages::STORAGE.union(BufferUsages::COPY_DST).union(BufferUsages::COPY_SRC);

/// Whether a buffer has room for so many bytes.
pub(super) fn holds(buffer: &wgpu::Buffer, bytes: usize) -> bool {
    buffer.size() >= (bytes + PADDING) as u64
}

#[derive(Clone)]
pub(crate) struct Gpu {
    pub(super) device: wgpu::Device,
    /// The most bytes in one buffer.
    pub(super) buffer_limit: usize,
    shared: Arc<Shared>,
    #[cfg(test)]
    pub faults: Arc<super::faults::Faults>,
}

/// Each pipeline has its own lock, so that several can be compiled at once.
type Pipelines = HashMap<(Kernel, Storage), Arc<Mutex<Option<ComputePipeline>>>>;

struct Shared {
    info: AdapterInfo,
    process: u32,
    queue: Mutex<wgpu::Queue>,
    layout: OnceLock<wgpu::BindGroupLayout>,
    pipelines: Mutex<Pipelines>,
    compiling: Mutex<Duration>,
    staging: Staging,
    /// Why the device was lost. Only a device of our own tells.
    lost: Arc<OnceLock<String>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        // To drop a queue is to wait for it, which a forked process cannot.
        if adapters::check_process(self.process).is_err() {
            std::mem::forget(self.queue.get_mut().map(|queue| queue.clone()));
        }
    }
}

/// The buffers of `staging.rs`.
#[derive(Default)]
pub(super) struct Staging {
    pub free: Arc<Mutex<Vec<Piece>>>,
    /// The bytes of all pieces, wherever they are.
    pub total: Arc<AtomicUsize>,
}

/// A mapped buffer that the host may write.
pub(super) struct Piece {
    pub buffer: wgpu::Buffer,
    pub bytes: usize,
    pub total: Arc<AtomicUsize>,
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Gpu {
    /// The process keeps one device for each adapter, so later fits find their pipelines compiled.
    /// One that was lost is replaced.
    pub fn open(choice: Choice) -> Result<Self> {
        static OPEN: Mutex<BTreeMap<usize, Gpu>> = Mutex::new(BTreeMap::new());
        let ((index, adapter), mut open) = (adapters::choose(choice)?, locked(&OPEN));
        if open.get(&index).is_none_or(Self::is_lost) {
            open.insert(index, Self::request(adapter)?);
        }
        Ok(open[&index].clone())
    }

    pub(super) fn request(adapter: &wgpu::Adapter) -> Result<Self> {
        let offered = adapter.limits();
        let required_limits = wgpu::Limits {
            max_buffer_size: offered.max_buffer_size,
            max_storage_buffer_binding_size: offered.max_storage_buffer_binding_size,
            ..wgpu::Limits::default().or_worse_values_from(&offered)
        };
        let request = adapter.request_device(&wgpu::DeviceDescriptor {
            required_limits,
            required_features: adapter.features() & wgpu::Features::TIMESTAMP_QUERY,
            ..Default::default()
        });
        let (device, queue) = pollster::block_on(request)
            .map_err(|error| Error::Gpu(format!("the GPU cannot be opened: {error}")))?;
        let gpu = Self::wrap(device, queue);
        let lost = gpu.shared.lost.clone();
        gpu.device.set_device_lost_callback(move |reason, message| {
            _ = lost.set(format!("{reason:?} {message}"))
        });
        Ok(gpu)
    }

    /// Errors are caught by scopes, so the device's own handlers are left alone.
    pub fn wrap(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        let limits = device.limits();
        // Indices into a buffer are 32 bits wide, and some drivers count bytes in 31.
        let largest =
            limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(1 << 30);
        let buffer_limit = (largest as usize / 16 * 16).saturating_sub(16);
        let shared = Shared {
            info: device.adapter_info().into(),
            process: std::process::id(),
            queue: queue.into(),
            layout: OnceLock::new(),
            pipelines: Mutex::default(),
            compiling: Mutex::default(),
            staging: Staging::default(),
            lost: Arc::default(),
        };
        Self {
            device,
            buffer_limit,
            shared: Arc::new(shared),
            #[cfg(test)]
            faults: Arc::default(),
        }
    }

    pub fn info(&self) -> &AdapterInfo {
        &self.shared.info
    }

    pub(super) fn queue(&self) -> MutexGuard<'_, wgpu::Queue> {
        locked(&self.shared.queue)
    }

    pub(super) fn staging(&self) -> &Staging {
        &self.shared.staging
    }

    /// Makes some submits with no other thread's between them, and returns the index of the last. Only
    /// wgpu's core tells that index in the form that its own wait takes.
    pub(super) fn submit(
        &self,
        submits: Vec<Vec<wgpu::CommandBuffer>>,
        ledger: &Arc<Ledger>,
    ) -> Result<u64> {
        let queue = self.queue();
        let submit = |_, commands: Vec<wgpu::CommandBuffer>| {
            // lavapipe blocks in a submit until the last has run. That is a wait, and no work of the host's.
            if self.info().software {
                let _waiting = ledger.begin(Activity::Waiting);
                self.wait(None)?;
            }
            let commands: Option<Vec<_>> =
                commands.iter().map(wgpu::CommandBuffer::as_core).collect();
            let index =
                queue.as_core().zip(commands).and_then(|(queue, commands)| queue.submit(&commands));
            index.ok_or_else(|| self.lost("a submit failed"))
        };
        submits.into_iter().try_fold(0, submit)
    }

    fn is_lost(&self) -> bool {
        self.device.as_core().is_some_and(|device| !device.is_valid())
    }

    pub(super) fn lost(&self, cause: impl Display) -> Error {
        let cause =
            self.shared.lost.get().map_or_else(|| cause.to_string(), |reason| reason.trim().into());
        Error::Gpu(format!(
            "the GPU was lost or its work was killed ({cause}); try again, or use the CPU"
        ))
    }

    /// Runs `task`, and returns any error that wgpu raises meanwhile. `bytes` is the memory it needs.
    pub(super) fn scoped<T>(&self, bytes: usize, task: impl FnOnce() -> Result<T>) -> Result<T> {
        adapters::check_process(self.shared.process)?;
        let check_device = || match self.is_lost() {
            true => Err(self.lost("the device is no longer valid")),
            false => Ok(()),
        };
        check_device()?;
        let [first, second, third] =
            [ErrorFilter::Validation, ErrorFilter::Internal, ErrorFilter::OutOfMemory]
                .map(|filter| self.device.push_error_scope(filter));
        let result = task();
        let raised = [third, second, first].map(|scope| pollster::block_on(scope.pop()));
        let raised = root_cause(raised.into_iter().flatten(), bytes);
        if !matches!(raised, Some(Error::OutOfMemory { .. })) {
            check_device()?;
        }
        raised.map_or(result, Err)
    }

    /// A buffer of zeros, mapped if the host is to write it. It is checked at once, since using a
    /// buffer that failed loses the device.
    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<wgpu::Buffer> {
        let limit = self.buffer_limit;
        #[cfg(test)]
        let limit = limit.min(self.faults.largest_buffer());
        if bytes > limit {
            return Err(Error::OutOfMemory { bytes: bytes as u64 });
        }
        let size = (bytes + PADDING).next_multiple_of(16) as u64;
        self.scoped(bytes, || {
            Ok(self.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: usage.contains(BufferUsages::MAP_WRITE),
            }))
        })
    }

    pub(super) fn storage(&self, bytes: usize) -> Result<wgpu::Buffer> {
        self.buffer(bytes, STORAGE)
    }

    /// Waits for a submit, or for all.
    pub(super) fn wait(&self, submission_index: Option<u64>) -> Result<()> {
        self.poll(wgpu::wgt::PollType::Wait { submission_index, timeout: Some(PATIENCE) })
    }

    /// Runs the callbacks of finished work, and frees its memory.
    pub(super) fn tidy(&self) -> Result<()> {
        self.poll(wgpu::wgt::PollType::Poll)
    }

    /// wgpu's own `poll` panics if the device is lost meanwhile; that of its core returns an error.
    fn poll(&self, until: wgpu::wgt::PollType<u64>) -> Result<()> {
        let device = self.device.as_core();
        let device = device.ok_or_else(|| Error::Gpu("the wgpu device is not native".into()))?;
        device.poll(until).map(drop).map_err(|error| self.lost(error))
    }

    /// The one layout of all kernels; see `bindings.wgsl`.
    pub(super) fn layout(&self) -> &wgpu::BindGroupLayout {
        self.shared.layout.get_or_init(|| {
            let entry = |binding: u32| wgpu::BindGroupLayoutEntry {
                binding,
                visibility: wgpu::ShaderStages::COMPUTE,
                ty: wgpu::BindingType::Buffer {
                    ty: match binding {
                        0 | 9 => wgpu::BufferBindingType::Uniform,
                        _ => wgpu::BufferBindingType::Storage { read_only: binding != 8 },
                    },
                    has_dynamic_offset: binding == 0,
                    min_binding_size: None,
                },
                count: None,
            };
            self.device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
                label: None,
                entries: &Vec::from_iter((0..10).map(entry)),
            })
        })
    }

    /// Compiles a kernel when it is first used. A failure is not kept, so it is told every time.
    pub(super) fn pipeline(
        &self,
        kernel: Kernel,
        storage: Storage,
        ledger: &Arc<Ledger>,
    ) -> Result<ComputePipeline> {
        let slot = locked(&self.shared.pipelines).entry((kernel, storage)).or_default().clone();
        let mut slot = locked(&slot);
        match &*slot {
            Some(pipeline) => Ok(pipeline.clone()),
            None => {
                let (_preparing, started) = (ledger.begin(Activity::Preparing), Instant::now());
                let pipeline = self.scoped(0, || Ok(self.compile(kernel, storage)))?;
                *locked(&self.shared.compiling) += started.elapsed();
                Ok(slot.insert(pipeline).clone())
            }
        }
    }

    /// How many pipelines there are, and the seconds that they took to compile.
    #[cfg(feature = "cli")]
    pub fn compiled(&self) -> (usize, f64) {
        (locked(&self.shared.pipelines).len(), locked(&self.shared.compiling).as_secs_f64())
    }

    /// The most bytes in a buffer, and those that the driver holds for all, where it tells.
    #[cfg(feature = "cli")]
    pub fn memory(&self) -> (usize, Option<u64>) {
        (
            self.buffer_limit,
            self.device.generate_allocator_report().map(|report| report.total_reserved_bytes),
        )
    }

    fn compile(&self, kernel: Kernel, storage: Storage) -> ComputePipeline {
        let (label, source) =
            (format!("{kernel:?}"), wgpu::ShaderSource::Wgsl(kernel.source(storage).into()));
        let descriptor = wgpu::ShaderModuleDescriptor { label: Some(&label), source };
        let module = match kernel.guards_itself() {
            // SAFETY: such a kernel clamps or tests each index, ends each loop, and never divides by zero.
            // The checks that wgpu would add take a fifth of the product's inner loop.
            true => unsafe {
                self.device.create_shader_module_trusted(
                    descriptor,
                    wgpu::ShaderRuntimeChecks::unchecked(),
                )
            },
            false => self.device.create_shader_module(descriptor),
        };
        let layout = wgpu::PipelineLayoutDescriptor {
            label: None,
            bind_group_layouts: &[Some(self.layout())],
            immediate_size: 0,
        };
        self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some(&label),
            layout: Some(&self.device.create_pipeline_layout(&layout)),
            module: &module,
            entry_point: None,
            // Every kernel writes its workgroup memory before it reads it.
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[],
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        })
    }
}

/// The error to tell, of those that one task raised. An object that could not be made for want of
/// memory, or that a compiler failed on, fails validation wherever it is used afterwards.
pub(super) fn root_cause(raised: impl Iterator<Item = wgpu::Error>, bytes: usize) -> Option<Error> {
    let error = raised.min_by_key(|error| match error {
        wgpu::Error::OutOfMemory { .. } => 0,
        wgpu::Error::Internal { .. } => 1,
        wgpu::Error::Validation { .. } => 2,
    })?;
    let cause = Vec::from_iter(error.to_string().split_whitespace().map(String::from)).join(" ");
    Some(match error {
        wgpu::Error::OutOfMemory { .. } => Error::OutOfMemory { bytes: bytes as u64 },
        _ => Error::Gpu(format!("the GPU refused the work ({cause}); use the CPU")),
    })
}

#[cfg(test)]
impl Gpu {
    /// A device that no other test shares.
    pub fn private() -> Self {
        Self::request(adapters::choose(Choice::Best).unwrap().1).unwrap()
    }

    /// The kernels of fits that it has not compiled. The fused kernel counts at any one width.
    pub fn kernels_not_run(&self) -> Vec<String> {
        let any_width = |kernel: Kernel| match kernel {
            Kernel::Fused { job, loss, .. } => Kernel::Fused { vectors: 1, job, loss },
            kernel => kernel,
        };
        let run = Vec::from_iter(
            locked(&self.shared.pipelines).keys().map(|&(kernel, _)| any_width(kernel)),
        );
        let is_yardstick = |kernel: &Kernel| {
            matches!(
                kernel,
                Kernel::MultiplyNaive | Kernel::Fused { job: super::shader::FusedJob::Read, .. }
            )
        };
        let all =
            super::shader::tests::variants().into_iter().filter(|kernel| !is_yardstick(kernel));
        all.filter(|&kernel| !run.contains(&any_width(kernel)))
            .map(|kernel| format!("{kernel:?}"))
            .collect()
    }

    /// The shared device, with faults that no other test meets. It must not be lost.
    pub fn with_own_faults() -> Self {
        let mut gpu = Self::open(Choice::Best).unwrap();
        gpu.faults = Default::default();
        gpu
    }
}
