//! The adapters of this machine. The drivers are loaded when they are first asked for.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::{Error, Result};

/// Buffers are refused past this percentage of the memory that the system grants the process.
/// Without a threshold they would be made, and then be paged out or lose the device.
const MEMORY_BUDGET: u8 = 95;

/// The process that loaded the drivers, or 0.
static OWNER: AtomicU32 = AtomicU32::new(0);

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
    pub driver: String,
    pub software: bool,
}

impl From<wgpu::AdapterInfo> for AdapterInfo {
    fn from(info: wgpu::AdapterInfo) -> Self {
        Self {
            name: format!("{}, {:?}", info.name, info.backend),
            driver: format!("{} {}", info.driver, info.driver_info).trim().into(),
            software: info.device_type == wgpu::DeviceType::Cpu,
        }
    }
}

/// A forked process inherits a driver without its threads, and would wait for them for ever.
pub(super) fn check_process(owner: u32) -> Result<()> {
    if owner == std::process::id() {
        return Ok(());
    }
    Err(Error::Gpu(
        "a GPU cannot be used in a process that was forked after its driver was loaded; \
         start the process by spawning it, or use the CPU"
            .into(),
    ))
}

/// Discrete GPUs first, and software last.
fn ranked() -> &'static [wgpu::Adapter] {
    // A loader that is opened and closed by several threads at once can crash, so it is kept.
    static ADAPTERS: OnceLock<Vec<wgpu::Adapter>> = OnceLock::new();
    _ = OWNER.compare_exchange(0, std::process::id(), Ordering::SeqCst, Ordering::SeqCst);
    match check_process(OWNER.load(Ordering::SeqCst)) {
        Ok(()) => ADAPTERS.get_or_init(enumerate),
        Err(_) => ADAPTERS.get().map_or(&[], Vec::as_slice),
    }
}

fn enumerate() -> Vec<wgpu::Adapter> {
    if wgpu::Instance::enabled_backend_features().is_empty() {
        return Vec::new();
    }
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
    descriptor.memory_budget_thresholds.for_resource_creation = Some(MEMORY_BUDGET);
    let instance = wgpu::Instance::new(descriptor);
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
    ranked().iter().map(|adapter| adapter.get_info().into()).collect()
}

/// The chosen adapter, with its place among all.
pub(super) fn choose(choice: Choice) -> Result<(usize, &'static wgpu::Adapter)> {
    let (adapters, index) = (ranked(), if let Choice::Index(index) = choice { index } else { 0 });
    let suits = |adapter: &&wgpu::Adapter| {
        !matches!(choice, Choice::Hardware) || !AdapterInfo::from(adapter.get_info()).software
    };
    let Some(adapter) = adapters.get(index).filter(suits) else {
        return Err(Error::NoAdapter(match adapters.len() {
            count if (1..=index).contains(&count) => {
                format!("there is no gpu:{index}; the last is gpu:{}", count - 1)
            }
            _ => "no GPU adapter was found; install a Vulkan, Metal or DirectX 12 driver, \
                  or use the CPU"
                .into(),
        }));
    };
    check_process(OWNER.load(Ordering::SeqCst)).map(|()| (index, adapter))
}
