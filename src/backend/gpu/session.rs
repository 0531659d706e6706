//! Records an evaluation: some writes and a list of dispatches, which end in one wait and one readback.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable, cast_slice};
use wgpu::Buffer;

use super::context::STORAGE;
use super::dispatch::{Dispatch, Mat};
use super::encoder::Encoder;
use super::flight::{Flight, Words, Write};
use super::pool::{Lease, Lender, Named};
use super::shader::{Kernel, Vectors};
use super::store::GpuStore;
use crate::backend::Account;
use crate::{Result, Sample};

/// The words that a thread of `clear.wgsl` takes.
const CLEARED_PER_THREAD: usize = 8;
/// So many zeros are better made on the card than sent.
const MANY_ZEROS: usize = 1 << 14;

/// The buffers and the pending work of one set of kernels.
pub(super) struct Session<'a> {
    pub store: &'a GpuStore,
    pub account: RefCell<Account>,
    own: Named,
    lender: Lender,
    writes: RefCell<Vec<Write>>,
    dispatches: RefCell<Vec<Dispatch>>,
    /// The latest samples first, each with the list of its rows in each chunk.
    pub lists: RefCell<Vec<(Sample, Vec<Lease>)>>,
    /// What was last sent under each name.
    sent: RefCell<HashMap<&'static str, Words>>,
    /// The point and the sample whose sum of gradients is in its own buffer "gradient".
    pub last_gradient: RefCell<Option<(Words, Sample)>>,
    pub vectors: Cell<Vectors>,
    pub encoder: RefCell<Encoder>,
}

pub(super) fn single(values: &[f64]) -> Words {
    Arc::new(values.iter().map(|&value| value as f32).collect())
}

pub(super) fn is_same(a: &Words, b: &Words) -> bool {
    Arc::ptr_eq(a, b) || cast_slice::<_, u32>(a) == cast_slice::<_, u32>(b)
}

impl<'a> Session<'a> {
    pub fn new(store: &'a GpuStore) -> Self {
        let (account, own, lender, writes, dispatches, lists, sent, last_gradient, encoder) =
            Default::default();
        let vectors = Cell::new(Vectors::zeroed());
        Self {
            store,
            account,
            own,
            lender,
            writes,
            dispatches,
            lists,
            sent,
            last_gradient,
            vectors,
            encoder,
        }
    }

    /// A buffer of at least `len` floats for the dispatches of one evaluation. Other sessions use it between
    /// evaluations, so the host must not write to it.
    pub fn scratch(&self, name: &'static str, len: usize) -> Result<Buffer> {
        self.scratch_at(name, 0, len)
    }

    /// As [`Self::scratch`], with a buffer for each layer.
    pub fn scratch_at(&self, name: &'static str, depth: usize, len: usize) -> Result<Buffer> {
        self.store.shared.scratch.get(&self.store.gpu, (name, depth), 4 * len, STORAGE)
    }

    /// A buffer of at least `len` floats that keeps its contents, unless it must grow.
    pub fn own(&self, name: &'static str, len: usize) -> Result<Buffer> {
        self.own.get(&self.store.gpu, (name, 0), 4 * len, STORAGE)
    }

    pub fn lease(&self, len: usize) -> Result<Lease> {
        self.lender.lend(&self.store.gpu, len)
    }

    /// A leased buffer with `values`.
    pub fn lease_with(&self, values: Words) -> Result<Lease> {
        let lease = self.lease(values.len())?;
        self.writes.borrow_mut().push((lease.clone(), values));
        Ok(lease)
    }

    pub fn matrix(&self, name: &'static str, rows: usize, columns: usize) -> Result<Mat> {
        Ok(Mat::new(&self.scratch(name, rows * columns)?, 0, rows, columns))
    }

    /// As [`Self::scratch`], set to zero at this place among the dispatches.
    pub fn zeros(&self, name: &'static str, len: usize) -> Result<Buffer> {
        self.scratch(name, len).inspect(|buffer| self.clear(buffer, len))
    }

    pub fn clear(&self, buffer: &Buffer, len: usize) {
        if len > 0 {
            let clear = Dispatch::new(Kernel::Clear, &Mat::new(buffer, 0, 1, len));
            self.push(
                clear.with(0, 0, CLEARED_PER_THREAD).threads(len.div_ceil(CLEARED_PER_THREAD)),
            );
        }
    }

    /// The write comes before all dispatches of the evaluation, wherever it is made.
    pub fn write<T: Pod>(&self, buffer: &Buffer, values: &[T]) {
        self.writes.borrow_mut().push((buffer.clone(), Arc::new(cast_slice(values).to_vec())));
    }

    /// A buffer with `values`. They cross the bus unless they were the last to under this name.
    pub fn send(&self, name: &'static str, values: &[f64]) -> Result<Buffer> {
        self.send_words(name, &single(values))
    }

    pub fn send_indices(&self, name: &'static str, indices: Vec<u32>) -> Result<Buffer> {
        self.send_words(name, &Arc::new(indices.into_iter().map(f32::from_bits).collect()))
    }

    pub fn send_words(&self, name: &'static str, values: &Words) -> Result<Buffer> {
        let (buffer, mut sent) = (self.own(name, values.len())?, self.sent.borrow_mut());
        if values.is_empty() {
            return Ok(buffer);
        }
        if !sent.insert(name, values.clone()).is_some_and(|last| is_same(&last, values)) {
            match values.len() >= MANY_ZEROS && values.iter().all(|value| value.to_bits() == 0) {
                true => self.clear(&buffer, values.len()),
                false => self.writes.borrow_mut().push((buffer.clone(), values.clone())),
            }
        }
        Ok(buffer)
    }

    pub fn push(&self, dispatch: Dispatch) {
        self.dispatches.borrow_mut().push(dispatch);
    }

    /// Calls `record` with a result buffer of `len` zeros, runs what it pushes, and reads the result.
    pub fn evaluate(
        &self,
        len: usize,
        record: impl FnOnce(&Buffer) -> Result<()>,
    ) -> Result<Vec<f32>> {
        self.evaluate_with(len, record, <[f32]>::to_vec)
    }

    /// The same, where `read` sees the result in place.
    pub fn evaluate_with<T>(
        &self,
        len: usize,
        record: impl FnOnce(&Buffer) -> Result<()>,
        read: impl FnOnce(&[f32]) -> T,
    ) -> Result<T> {
        self.prepare(len, record)?.land(read).inspect_err(|_| self.forget())
    }

    /// An evaluation that is ready to go to the card.
    pub fn prepare(
        &self,
        len: usize,
        record: impl FnOnce(&Buffer) -> Result<()>,
    ) -> Result<Flight> {
        let flight = self.store.gpu.scoped(4 * len, || {
            // The word after the result is for the ticket.
            let result = self.scratch("result", len + 1)?;
            self.clear(&result, len);
            record(&result)?;
            let (work, vectors) =
                ((self.writes.take(), self.dispatches.take()), self.vectors.get());
            let (account, result) = (self.account.borrow(), Mat::new(&result, 0, 1, len));
            self.encoder.borrow_mut().encode(self.store, &account, work, &vectors, &result)
        });
        self.lender.restock();
        flight.inspect_err(|_| self.forget())
    }

    /// After a failure, nothing that was to be sent can be taken to have arrived.
    fn forget(&self) {
        _ = (self.writes.take(), self.dispatches.take(), self.sent.take());
        _ = (self.lists.take(), self.last_gradient.take());
    }
}
