//! Finds out beforehand whether memory can be had. Rust aborts the process when an ordinary allocation fails.

use std::cell::Cell;

use crate::{Error, Result};

thread_local! {
    static IS_ASKING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread's allocation is only a question, which may get no for an answer.
#[cfg(feature = "cli")]
pub(crate) fn is_asking() -> bool {
    IS_ASKING.get()
}

/// Refuses if the system would not give so many bytes. They are never touched, so asking costs next to nothing.
pub(crate) fn ensure_room(bytes: usize, purpose: impl FnOnce() -> String) -> Result<()> {
    let mut room = Vec::<u8>::new();
    IS_ASKING.set(true);
    let is_there = room.try_reserve_exact(bytes).is_ok();
    IS_ASKING.set(false);
    // Or the compiler would drop the allocation, and take it for granted.
    std::hint::black_box(&mut room);
    let refusal = || {
        format!(
            "{} would not fit in memory: that takes at least {:.1} GB",
            purpose(),
            bytes as f64 / 1e9
        )
    };
    if is_there { Ok(()) } else { Err(Error::Invalid(refusal())) }
}
