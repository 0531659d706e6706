//! The backends: reference, CPU and GPU. Everything that they share is done once, by the objective.

mod account;
pub(crate) mod card_cg;
mod conditioning;
#[cfg(test)]
pub(crate) mod conformance;
mod counts;
pub(crate) mod cpu;
pub(crate) mod descent;
pub(crate) mod gpu;
mod kernels;
mod ledger;
pub(crate) mod reference;
pub(crate) mod split;
mod weighted;

pub(crate) use account::{Account, Cargo};
pub(crate) use conditioning::Conditioning;
pub use conditioning::Storage;
pub use counts::GpuCounts;
pub(crate) use kernels::{
    Arithmetic, Enough, Epoch, Kernels, Losses, Products, Store, Survey, Sweeps, triangle,
};
pub use ledger::GpuTimes;
pub(crate) use ledger::{Activity, Ledger};
pub(crate) use weighted::Weighted;
