//! The failures of real cards, for tests to bring about.

use std::sync::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A piece of the upload is not copied.
    LostPiece,
    /// What an evaluation sends is not copied.
    LostWrites,
    /// A compute pass does not run, though the rest of its submit does.
    DroppedPass,
    /// A result is not copied to where the host reads it.
    LostReadback,
    /// The device is lost between a submit and the wait for it.
    LostDevice,
}

#[derive(Default)]
pub(crate) struct Faults {
    /// The next fault, and how many chances it lets pass.
    planned: Mutex<Option<(Fault, usize)>>,
    largest_buffer: Mutex<Option<usize>>,
    window: Mutex<Option<usize>>,
}

impl Faults {
    pub fn plan(&self, fault: Fault, after: usize) {
        *self.planned.lock().unwrap() = Some((fault, after));
    }

    pub fn is_pending(&self) -> bool {
        self.planned.lock().unwrap().is_some()
    }

    /// Called at each chance for a fault.
    pub fn strikes(&self, fault: Fault) -> bool {
        let mut planned = self.planned.lock().unwrap();
        let Some((_, after)) = planned.filter(|planned| planned.0 == fault) else { return false };
        *planned = after.checked_sub(1).map(|after| (fault, after));
        planned.is_none()
    }

    /// Makes larger buffers run out of memory.
    pub fn limit_buffers(&self, bytes: usize) {
        *self.largest_buffer.lock().unwrap() = Some(bytes);
    }

    /// Limits the memory that the host can write to, as on a card without resizable BAR.
    pub fn limit_window(&self, bytes: usize) {
        *self.window.lock().unwrap() = Some(bytes);
    }

    pub fn window(&self) -> usize {
        self.window.lock().unwrap().unwrap_or(usize::MAX)
    }

    pub fn largest_buffer(&self) -> usize {
        self.largest_buffer.lock().unwrap().unwrap_or(usize::MAX)
    }
}
