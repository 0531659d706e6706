//! Ends the command with an error when memory runs out, where Rust would abort it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::core::{atomic, memory};

/// The system's allocator, but for what follows a failure.
pub struct Allocator;

#[inline(always)]
fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() && !memory::is_asking() {
        give_up(size);
    }
    block
}

#[cold]
fn give_up(size: usize) -> ! {
    static IS_ENDING: AtomicBool = AtomicBool::new(false);
    if IS_ENDING.swap(true, Ordering::SeqCst) {
        // Another thread is at it.
        std::thread::sleep(std::time::Duration::from_secs(1));
    } else {
        _ = writeln!(
            io::stderr(),
            "error: the data and the model do not fit in memory: another {} MB could not be had; allow more \
             memory, or use fewer rows, features or classes",
            size.div_ceil(1_000_000)
        );
        atomic::discard_unfinished();
    }
    std::process::exit(1)
}

// SAFETY: each call goes to the system's allocator as it came, and its block is returned as it is. Nothing unwinds.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that the system's allocator asks for.
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `alloc`, and the block came from the system's allocator.
        checked(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
