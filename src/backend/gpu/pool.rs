//! Buffers that are used again, since a driver takes long to make one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Mutex;

use wgpu::{Buffer, BufferUsages};

use super::context::{Gpu, STORAGE, holds};
use crate::Result;
use crate::core::locked;

/// A buffer in place of one that proved too small has a little room to grow.
fn larger(gpu: &Gpu, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
    gpu.buffer(bytes + bytes / 4, usage).or_else(|_| gpu.buffer(bytes, usage))
}

/// A buffer for each name and number.
#[derive(Default)]
pub(super) struct Named(Mutex<HashMap<(&'static str, usize), Buffer>>);

impl Named {
    /// It is the same as last time, unless that was too small.
    pub fn get(
        &self,
        gpu: &Gpu,
        name: (&'static str, usize),
        bytes: usize,
        usage: BufferUsages,
    ) -> Result<Buffer> {
        let mut buffers = locked(&self.0);
        let buffer = match buffers.remove(&name) {
            Some(buffer) if holds(&buffer, bytes) => buffer,
            Some(_) => larger(gpu, bytes, usage)?,
            None => gpu.buffer(bytes, usage)?,
        };
        buffers.insert(name, buffer.clone());
        Ok(buffer)
    }
}

/// Buffers of one usage that no one holds.
#[derive(Clone, Default)]
pub(super) struct Pool(Rc<RefCell<Vec<Buffer>>>);

impl Pool {
    /// The smallest that is large enough. If none is, a new one takes the place of the largest.
    pub fn take(&self, gpu: &Gpu, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        let mut free = self.0.borrow_mut();
        free.sort_by_key(Buffer::size);
        match free.iter().position(|buffer| holds(buffer, bytes)) {
            Some(at) => Ok(free.remove(at)),
            None if free.pop().is_some() => larger(gpu, bytes, usage),
            None => gpu.buffer(bytes, usage),
        }
    }

    pub fn give(&self, buffer: Buffer) {
        self.0.borrow_mut().push(buffer);
    }
}

/// Lends out storage buffers.
#[derive(Default)]
pub(super) struct Lender {
    free: Pool,
    /// Dispatches that are yet to be sent may read these, and a new write would come before them.
    returned: Pool,
}

impl Lender {
    /// A buffer of at least `len` floats, with any contents.
    pub fn lend(&self, gpu: &Gpu, len: usize) -> Result<Lease> {
        Ok(Lease { buffer: self.free.take(gpu, 4 * len, STORAGE)?, pool: self.returned.clone() })
    }

    /// To be called once all dispatches so far have their place in the queue.
    pub fn restock(&self) {
        self.free.0.borrow_mut().append(&mut self.returned.0.borrow_mut());
    }
}

/// A buffer that keeps its contents while this is held, and until the end of that evaluation.
pub(super) struct Lease {
    buffer: Buffer,
    pool: Pool,
}

impl std::ops::Deref for Lease {
    type Target = Buffer;

    fn deref(&self) -> &Buffer {
        &self.buffer
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.give(self.buffer.clone());
    }
}
