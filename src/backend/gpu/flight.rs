//! An evaluation on its way to the card and back.

use std::any::Any;
use std::sync::Arc;

use bytemuck::cast_slice;
use futures_intrusive::channel::shared::{OneshotReceiver, OneshotSender, oneshot_channel};
use wgpu::{Buffer, BufferAsyncError, CommandBuffer, WriteOnly};

use super::context::{Gpu, Piece};
#[cfg(test)]
use super::faults::Fault;
use super::pool::Pool;
use super::staging::Transfer;
use crate::Result;
use crate::backend::{Account, Activity, Cargo};

/// The work in one submit, in values read. The slowest GPUs take a fifth of a second for it, well
/// under the watchdogs' two.
pub(super) const SUBMIT_WORK: usize = 1 << 29;

/// Floats, or the bits of whole numbers.
pub(super) type Words = Arc<Vec<f32>>;
/// Words for the start of a buffer.
pub(super) type Write = (Buffer, Words);

/// Where a result arrives.
pub(super) struct Readback {
    pub buffer: Buffer,
    pub bytes: usize,
    /// Its last word, if all went well.
    pub ticket: u32,
    /// Takes the buffer back.
    pub pool: Pool,
}

type Mapped = Result<(), BufferAsyncError>;

pub(super) struct Flight {
    account: Account,
    load: Load,
    readback: Readback,
    mapped: OneshotReceiver<Mapped>,
}

/// The work of some evaluations.
struct Load {
    gpu: Gpu,
    writes: Vec<Write>,
    /// Each with its work.
    passes: Vec<(CommandBuffer, usize)>,
    /// The buffers to map after those, with their bytes.
    readbacks: Vec<(Buffer, usize, OneshotSender<Mapped>)>,
    /// The last submit so far.
    index: u64,
}

impl Flight {
    pub fn new(
        gpu: &Gpu,
        account: &Account,
        writes: Vec<Write>,
        passes: Vec<(CommandBuffer, usize)>,
        readback: Readback,
    ) -> Self {
        #[cfg(test)]
        let writes = if gpu.faults.strikes(Fault::LostWrites) { Vec::new() } else { writes };
        let (sender, mapped) = oneshot_channel();
        let readbacks = vec![(readback.buffer.clone(), readback.bytes, sender)];
        let load = Load { gpu: gpu.clone(), writes, passes, readbacks, index: 0 };
        Self { account: account.clone(), load, readback, mapped }
    }

    /// Starts the work now, so that the host can do something else before it lands.
    pub fn launch(mut self) -> Result<Self> {
        self.load.submit(&self.account).map(|()| self)
    }

    /// Waits for the result, and lets `read` see it.
    pub fn land<T>(self, read: impl FnOnce(&[f32]) -> T) -> Result<T> {
        let Self { account, load, readback: Readback { buffer, bytes, ticket, pool }, mapped } =
            self;
        let gpu = load.gpu.clone();
        account.run(Box::new(load))?;
        gpu.scoped(bytes, || {
            let answer =
                pollster::block_on(mapped.receive()).ok_or_else(|| gpu.lost("no answer"))?;
            answer.map_err(|error| gpu.lost(error))?;
            let view = buffer.get_mapped_range(..bytes as u64).map_err(|error| gpu.lost(error))?;
            let whole = cast_slice::<_, f32>(&view)
                .split_last()
                .filter(|(last, _)| last.to_bits() == ticket);
            let result = whole.map(|(_, values)| read(values));
            drop(view);
            buffer.unmap();
            pool.give(buffer);
            result.ok_or_else(|| gpu.lost("some of it did not finish"))
        })
    }
}

impl Load {
    /// Submits what has not been.
    fn submit(&mut self, account: &Account) -> Result<()> {
        let Self { gpu, writes, passes, readbacks, index } = self;
        if passes.is_empty() {
            return Ok(());
        }
        gpu.scoped(0, || {
            let (piece, copies) = stage(gpu, account, &std::mem::take(writes))?.unzip();
            let (mut submits, mut current, mut total) = (Vec::new(), Vec::from_iter(copies), 0);
            for (pass, work) in passes.drain(..) {
                if total > 0 && total + work > SUBMIT_WORK {
                    submits.push(std::mem::take(&mut current));
                    total = 0;
                }
                current.push(pass);
                total += work;
            }
            submits.push(current);
            let mut queued = Some(account.ledger.begin(Activity::Queued));
            *index = gpu.submit(submits, &account.ledger)?;
            piece.into_iter().for_each(|piece| gpu.staging().recycle(piece));
            #[cfg(test)]
            if gpu.faults.strikes(Fault::LostDevice) {
                gpu.device.destroy();
            }
            for (buffer, bytes, sender) in readbacks.drain(..).rev() {
                let queued = queued.take();
                buffer.map_async(wgpu::MapMode::Read, ..bytes as u64, move |mapped| {
                    drop(queued);
                    _ = sender.send(mapped);
                });
            }
            Ok(())
        })
    }
}

impl Cargo for Load {
    fn join(&mut self, other: Box<dyn Any>) {
        // Work of any other kind would get no answer, which is an error.
        if let Ok(other) = other.downcast::<Self>() {
            self.writes.extend(other.writes);
            self.passes.extend(other.passes);
            self.readbacks.extend(other.readbacks);
            self.index = self.index.max(other.index);
        }
    }

    fn run(mut self: Box<Self>, account: &Account) -> Result<()> {
        self.submit(account)?;
        account.count(|counts| counts.round_trips += 1);
        let _waiting = account.ledger.begin(Activity::Waiting);
        self.gpu.wait(Some(self.index))
    }
}

/// Sends the writes through as many pieces as they take. The last is left for the caller to submit.
fn stage(gpu: &Gpu, account: &Account, writes: &[Write]) -> Result<Option<(Piece, CommandBuffer)>> {
    // Each with the bytes that are left, and where those go.
    let mut writes =
        Vec::from_iter(writes.iter().map(|(to, words)| (cast_slice::<_, u8>(words), to, 0)));
    loop {
        writes.retain(|(bytes, ..)| !bytes.is_empty());
        let (left, mut waits): (usize, _) = (writes.iter().map(|(bytes, ..)| bytes.len()).sum(), 0);
        if left == 0 {
            return Ok(None);
        }
        let piece = gpu.staging().take(gpu, left, &mut waits)?;
        account.count(|counts| counts.round_trips += waits);
        let (mut room, mut transfers, mut parts) = (piece.bytes, Vec::new(), Vec::new());
        for (bytes, to, offset) in &mut writes {
            let (part, rest) = bytes.split_at(bytes.len().min(room));
            if !part.is_empty() {
                transfers.push(Transfer { bytes: part.len(), to, offset: *offset });
                parts.push(part);
            }
            (*bytes, *offset, room) = (rest, *offset + part.len(), room - part.len());
        }
        let fill = |out: WriteOnly<'_, [u8]>| {
            parts.iter().fold(out, |out, part| {
                let (mut own, rest) = out.split_at(part.len());
                own.copy_from_slice(part);
                rest
            });
        };
        let copies = piece.load(gpu, &transfers, fill)?;
        if left <= piece.bytes {
            return Ok(Some((piece, copies)));
        }
        gpu.submit(vec![vec![copies]], &account.ledger)?;
        gpu.staging().recycle(piece);
    }
}
