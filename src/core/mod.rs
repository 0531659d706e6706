//! What every layer may use. It imports nothing from the rest of the crate.

pub(crate) mod atomic;
pub(crate) mod cg;
pub(crate) mod error;
pub(crate) mod group;
pub(crate) mod lanes;
pub(crate) mod memo;
pub(crate) mod memory;
pub(crate) mod outer_products;
pub(crate) mod real;
pub(crate) mod sample;
pub(crate) mod shard;
pub(crate) mod special;
pub(crate) mod sum;
pub(crate) mod tuning;
pub(crate) mod vector;
#[cfg(target_arch = "x86_64")]
mod wide_product;
pub(crate) mod workers;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use error::ensure;
pub(crate) use sample::{Random, scramble};

/// What a mutex guards, even if a thread panicked with it.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds the items that a list does not have yet.
pub(crate) fn add_new<T: PartialEq>(list: &mut Vec<T>, items: impl IntoIterator<Item = T>) {
    for item in items {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}
