//! A wgpu device, with its pipelines, and with its failures turned into errors.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use wgpu::{BufferUsages, ErrorFilter};

use super::shader::Kernel;
use crate::{Error, Result, Storage};

/// Which adapter to open.
#[derive(Clone, Copy)]
pub(crate) enum Choice {
    Best,
    /// The best, unless it is software.
    Hardware,
    Index(usize),
}

pub(crate) struct AdapterInfo {
    pub name: String,
    pub software: bool,
}

impl From<wgpu::AdapterInfo> for AdapterInfo {
    fn from(info: wgpu::AdapterInfo) -> Self {
        Self {
            name: format!("{}, {:?}", info.name, info.backend),
            software: info.device_type == wgpu::DeviceType::Cpu,
        }
    }
}

/// Discrete GPUs first, and software last.
fn ranked_adapters() -> Vec<wgpu::Adapter> {
    // A loader that is opened and closed by several threads at once can crash, so it is kept.
    static INSTANCE: OnceLock<wgpu::Instance> = OnceLock::new();
    if wgpu::Instance::enabled_backend_features().is_empty() {
        return Vec::new();
    }
    let instance = INSTANCE.get_or_init(|| {
        wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env())
    });
    let mut adapters = pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all()));
    adapters.sort_by_key(|adapter| match adapter.get_info().device_type {
        wgpu::DeviceType::DiscreteGpu => 0,
        wgpu::DeviceType::IntegratedGpu => 1,
        wgpu::DeviceType::Cpu => 3,
        _ => 2,
    });
    // Windows offers each card through two APIs; a number should name a card.
    let api = adapters.first().map(|best| best.get_info().backend);
    adapters.retain(|adapter| Some(adapter.get_info().backend) == api);
    adapters
}

pub(crate) fn adapters() -> Vec<AdapterInfo> {
    ranked_adapters().iter().map(|adapter| adapter.get_info().into()).collect()
}

#[derive(Clone)]
pub(crate) struct Gpu {
    pub(super) device: wgpu::Device,
    pub(super) queue: wgpu::Queue,
    /// The most bytes in one buffer.
    pub(super) buffer_limit: usize,
    shared: Arc<Shared>,
}

struct Shared {
    info: AdapterInfo,
    layout: OnceLock<wgpu::BindGroupLayout>,
    pipelines: Mutex<HashMap<(Kernel, Storage), wgpu::ComputePipeline>>,
    /// Why the device was lost. Only a device of our own tells.
    lost: Arc<OnceLock<String>>,
}

impl Gpu {
    pub fn open(choice: Choice) -> Result<Self> {
        let adapters = ranked_adapters();
        let adapter = match choice {
            Choice::Best => adapters.first(),
            Choice::Hardware => {
                adapters.first().filter(|best| !AdapterInfo::from(best.get_info()).software)
            }
            Choice::Index(index) => adapters.get(index),
        };
        let adapter = adapter.ok_or_else(|| {
            Error::NoAdapter(match choice {
                Choice::Index(index) if !adapters.is_empty() => format!("there is no gpu:{index}; the last is gpu:{}", adapters.len() - 1),
                _ => "no GPU adapter was found; install a Vulkan, Metal or DirectX 12 driver, or use the CPU".into(),
            })
        })?;
        let offered = adapter.limits();
        let required_limits = wgpu::Limits {
            max_buffer_size: offered.max_buffer_size,
            max_storage_buffer_binding_size: offered.max_storage_buffer_binding_size,
            ..wgpu::Limits::default().or_worse_values_from(&offered)
        };
        let request = adapter
            .request_device(&wgpu::DeviceDescriptor { required_limits, ..Default::default() });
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
        let buffer_limit =
            limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(1 << 30)
                as usize;
        let shared = Shared {
            info: device.adapter_info().into(),
            layout: OnceLock::new(),
            pipelines: Mutex::default(),
            lost: Arc::default(),
        };
        Self { device, queue, buffer_limit, shared: Arc::new(shared) }
    }

    pub fn name(&self) -> &str {
        &self.shared.info.name
    }

    pub fn is_software(&self) -> bool {
        self.shared.info.software
    }

    #[cfg(test)]
    pub fn destroy(&self) {
        self.device.destroy();
    }

    pub(super) fn lost(&self, cause: impl std::fmt::Display) -> Error {
        let cause =
            self.shared.lost.get().map_or_else(|| cause.to_string(), |reason| reason.trim().into());
        Error::Gpu(format!(
            "the GPU was lost or its work was killed ({cause}); try again, or use the CPU"
        ))
    }

    /// Runs `task`, and returns any error that wgpu raises meanwhile. `bytes` is the memory it needs.
    pub(super) fn scoped<T>(&self, bytes: usize, task: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.shared.lost.get().is_some() {
            return Err(self.lost(""));
        }
        let [first, second, third] =
            [ErrorFilter::Internal, ErrorFilter::Validation, ErrorFilter::OutOfMemory]
                .map(|filter| self.device.push_error_scope(filter));
        // wgpu panics when it polls a lost device.
        let result = catch_unwind(AssertUnwindSafe(task))
            .unwrap_or_else(|_| Err(self.lost("the driver failed")));
        let [memory, validation, internal] =
            [third, second, first].map(|scope| pollster::block_on(scope.pop()));
        let refusal = validation.or(internal);
        if refusal.is_some() {
            // A lost device shows as invalid objects at first, and tells why only when polled.
            let _ = catch_unwind(AssertUnwindSafe(|| self.device.poll(wgpu::PollType::Poll)));
        }
        match refusal {
            _ if memory.is_some() => Err(Error::OutOfMemory { bytes: bytes as u64 }),
            _ if self.shared.lost.get().is_some() => Err(self.lost("")),
            Some(error) => {
                let cause = Vec::from_iter(error.to_string().split_whitespace().map(String::from))
                    .join(" ");
                Err(Error::Gpu(format!("the GPU refused the work, or was lost ({cause})")))
            }
            None => result,
        }
    }

    /// A buffer of zeros. It is checked at once, since using a buffer that failed loses the device.
    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<wgpu::Buffer> {
        if bytes > self.buffer_limit {
            return Err(Error::OutOfMemory { bytes: bytes as u64 });
        }
        let size = bytes.max(1).next_multiple_of(16) as u64;
        self.scoped(bytes, || {
            Ok(self.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            }))
        })
    }

    pub(super) fn storage(&self, bytes: usize) -> Result<wgpu::Buffer> {
        self.buffer(bytes, BufferUsages::STORAGE | BufferUsages::COPY_DST | BufferUsages::COPY_SRC)
    }

    /// Takes what a submit returned: `None` if it failed.
    pub(super) fn wait(&self, submission: Option<wgpu::SubmissionIndex>) -> Result<()> {
        let submission = submission.ok_or_else(|| self.lost("a submit failed"))?;
        let patience = Some(std::time::Duration::from_secs(3600));
        let waited = self
            .device
            .poll(wgpu::PollType::Wait { submission_index: Some(submission), timeout: patience });
        waited.map(drop).map_err(|error| self.lost(error))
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
                    has_dynamic_offset: false,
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

    /// Compiles a kernel when it is first used.
    pub(super) fn pipeline(&self, kernel: Kernel, storage: Storage) -> wgpu::ComputePipeline {
        let compile = || {
            let (label, source) =
                (format!("{kernel:?}"), wgpu::ShaderSource::Wgsl(kernel.source(storage).into()));
            let module = self
                .device
                .create_shader_module(wgpu::ShaderModuleDescriptor { label: Some(&label), source });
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
        };
        let mut pipelines = self.shared.pipelines.lock().unwrap_or_else(PoisonError::into_inner);
        pipelines.entry((kernel, storage)).or_insert_with(compile).clone()
    }
}
