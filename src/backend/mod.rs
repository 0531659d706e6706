//! The backends: reference, CPU and GPU. Everything that they share is done once, by the objective.

mod conditioning;
#[cfg(test)]
pub(crate) mod conformance;
mod counts;
pub(crate) mod cpu;
pub(crate) mod descent;
pub(crate) mod gpu;
mod kernels;
pub(crate) mod reference;
pub(crate) mod split;

pub(crate) use conditioning::Conditioning;
pub use conditioning::Storage;
pub use counts::GpuCounts;
pub(crate) use kernels::{
    Arithmetic, Enough, Epoch, Kernels, Losses, Penalised, Products, Store, Survey, Sweeps,
    Weighted, triangle,
};
