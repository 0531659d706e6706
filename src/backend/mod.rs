//! The backends: reference, CPU and GPU. Everything that they share is done once, by the objective.

mod conditioning;
#[cfg(test)]
pub(crate) mod conformance;
pub(crate) mod cpu;
pub(crate) mod gpu;
mod kernels;
pub(crate) mod reference;

pub(crate) use conditioning::Conditioning;
pub use conditioning::Storage;
pub(crate) use kernels::{
    Enough, Epoch, Kernels, Losses, Products, Store, Survey, Sweeps, Weighted, triangle,
};
