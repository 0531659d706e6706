//! Ctrl-C and termination signals.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

pub const STATUS: u8 = 130;

static DEFERRED: AtomicBool = AtomicBool::new(false);
static REQUESTED: AtomicBool = AtomicBool::new(false);

/// A signal ends the process at once, unless it is the first after [`defer`].
pub fn install() {
    // Without a handler a signal still ends the process, and saves are atomic.
    let _ = ctrlc::set_handler(|| {
        if request() || !DEFERRED.load(Ordering::SeqCst) {
            std::process::exit(STATUS.into());
        }
    });
}

/// From now on there is work to save or clean up, and the caller looks at [`requested`].
pub fn defer() {
    DEFERRED.store(true, Ordering::SeqCst);
}

/// Returns whether a stop was requested before.
pub fn request() -> bool {
    REQUESTED.swap(true, Ordering::SeqCst)
}

pub fn requested() -> bool {
    REQUESTED.load(Ordering::SeqCst)
}

/// Unwinds a command that has nothing to save.
pub fn check() -> Result<()> {
    if requested() { Err(Error::io("", std::io::ErrorKind::Interrupted.into())) } else { Ok(()) }
}
