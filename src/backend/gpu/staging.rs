//! The buffers through which the host writes to a card.
//!
//! wgpu's own `write_buffer` asks for a new one as large as the write, and loses the device if there is
//! none. It charges that to the window through which the host sees the card's memory, which has 256 MiB on
//! many cards. So these are small, are used again, and are waited for if no more can be made.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use wgpu::{Buffer, BufferUsages, CommandBuffer, WriteOnly};

use super::context::{Gpu, Piece, Staging};
use crate::core::locked;
use crate::{Error, Result};

/// The bytes of the largest piece, and of the smallest.
pub(super) const PIECE: usize = 16 << 20;
const SMALLEST: usize = 64 << 10;
/// The most bytes of all pieces. An upload waits only if the bus falls this far behind.
const IN_FLIGHT: usize = 16 * PIECE;
/// The bytes that are kept after an upload.
const KEPT: usize = 2 * PIECE;
/// How long to wait for other threads to hand a piece back.
const PATIENCE: Duration = Duration::from_secs(60);

/// Bytes of a piece, and where they go.
pub(super) struct Transfer<'a> {
    pub bytes: usize,
    pub to: &'a Buffer,
    pub offset: usize,
}

impl Staging {
    /// A piece of at least so many bytes if there can be one, and else a smaller one. It counts its `waits`.
    pub fn take(&self, gpu: &Gpu, bytes: usize, waits: &mut u64) -> Result<Piece> {
        let (mut wanted, started) =
            (bytes.clamp(SMALLEST, PIECE).next_power_of_two(), Instant::now());
        gpu.tidy()?;
        loop {
            if let Some(piece) = self.smallest_of(wanted) {
                return Ok(piece);
            }
            let refusal = match self.make(gpu, wanted) {
                Err(refusal @ Error::OutOfMemory { .. }) => refusal,
                made => return made,
            };
            if let Some(piece) = locked(&self.free).pop() {
                return Ok(piece);
            }
            match self.total.load(Ordering::Relaxed) {
                0 if wanted > SMALLEST => wanted /= 2,
                0 => return Err(refusal),
                _ if started.elapsed() > PATIENCE => {
                    return Err(gpu.lost("a staging buffer did not come back"));
                }
                _ => {
                    *waits += 1;
                    gpu.wait(None)?;
                    std::thread::yield_now();
                }
            }
        }
    }

    /// It leaves the free pieces in ascending order of size.
    fn smallest_of(&self, bytes: usize) -> Option<Piece> {
        let mut free = locked(&self.free);
        free.sort_by_key(|piece| piece.bytes);
        free.iter().position(|piece| piece.bytes >= bytes).map(|at| free.remove(at))
    }

    fn make(&self, gpu: &Gpu, bytes: usize) -> Result<Piece> {
        let most = IN_FLIGHT;
        #[cfg(test)]
        let most = most.min(gpu.faults.window());
        if self.total.load(Ordering::Relaxed) + bytes > most {
            return Err(Error::OutOfMemory { bytes: bytes as u64 });
        }
        let buffer = gpu.buffer(bytes, BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)?;
        self.total.fetch_add(bytes, Ordering::Relaxed);
        Ok(Piece { buffer, bytes, total: self.total.clone() })
    }

    /// Takes a piece back once the card has read it. Its copies must have been submitted.
    pub fn recycle(&self, piece: Piece) {
        let free = Arc::downgrade(&self.free);
        piece.buffer.clone().map_async(wgpu::MapMode::Write, .., move |mapped| {
            if let (Some(free), Ok(())) = (free.upgrade(), mapped) {
                locked(&free).push(piece);
            }
        });
    }

    /// Frees the pieces that only an upload needs.
    pub fn trim(&self) {
        let mut free = locked(&self.free);
        while self.total.load(Ordering::Relaxed) > KEPT && free.pop().is_some() {}
    }
}

impl Piece {
    /// Lets `fill` write the bytes of all the `transfers`, one after another, and returns their copies.
    pub fn load(
        &self,
        gpu: &Gpu,
        transfers: &[Transfer<'_>],
        fill: impl FnOnce(WriteOnly<'_, [u8]>),
    ) -> Result<CommandBuffer> {
        let bytes: usize = transfers.iter().map(|transfer| transfer.bytes).sum();
        let view = self.buffer.get_mapped_range_mut(..bytes as u64);
        fill(view.map_err(|error| gpu.lost(error))?.slice(..));
        self.buffer.unmap();
        let (mut encoder, mut start) = (gpu.device.create_command_encoder(&Default::default()), 0);
        for &Transfer { bytes, to, offset } in transfers {
            encoder.copy_buffer_to_buffer(&self.buffer, start, to, offset as u64, bytes as u64);
            start += bytes as u64;
        }
        Ok(encoder.finish())
    }
}
