//! Carries words to buffers on the device while the host packs the next, and checks what arrived.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use bytemuck::cast_slice;
use rayon::prelude::*;
use wgpu::{Buffer, BufferUsages};

use super::context::Gpu;
use super::dispatch::{Dispatch, Mat};
use super::session::Session;
use super::shader::Kernel;
use crate::core::vector::vectorized;
use crate::{Error, Result};

/// The words that are staged at a time: 16 MiB.
pub(super) const PIECE: usize = 1 << 22;
/// The most pieces on their way. The host waits only if the bus falls this far behind.
const IN_FLIGHT: usize = 16;
/// The words that a thread of `checksum.wgsl` takes.
const WORDS_PER_THREAD: usize = 128;

/// What has been sent to one buffer.
struct Parcel {
    buffer: Buffer,
    words: usize,
    checksum: u32,
}

/// It has staging buffers of its own, since wgpu loses the device if it cannot allocate one.
pub(super) struct Courier<'a> {
    gpu: &'a Gpu,
    /// The words in a staging buffer.
    piece: usize,
    staging: Vec<Buffer>,
    /// Tells which staging buffer is free again, or `None` if one cannot be mapped.
    freed: (Sender<Option<usize>>, Receiver<Option<usize>>),
    parcels: Vec<Parcel>,
    pub waits: u64,
}

impl<'a> Courier<'a> {
    /// `largest` is the size of the largest buffer to fill, in bytes.
    pub fn new(gpu: &'a Gpu, largest: usize) -> Self {
        let piece = largest.div_ceil(4).clamp(1, PIECE);
        Self { gpu, piece, staging: Vec::new(), freed: channel(), parcels: Vec::new(), waits: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.parcels.iter().map(|parcel| 4 * parcel.words as u64).sum()
    }

    /// Writes `words` after those already sent to `buffer`. Buffers are filled one after another.
    pub fn append(&mut self, buffer: &Buffer, words: &[u32]) -> Result<()> {
        let mut parcel = (self.parcels.pop_if(|last| last.buffer == *buffer))
            .unwrap_or_else(|| Parcel { buffer: buffer.clone(), words: 0, checksum: 0 });
        for piece in words.chunks(self.piece) {
            self.copy(piece, buffer, parcel.words)?;
            parcel.checksum = parcel.checksum.wrapping_add(checksum(piece, parcel.words));
            parcel.words += piece.len();
        }
        self.parcels.extend((parcel.words > 0).then_some(parcel));
        Ok(())
    }

    fn copy(&mut self, words: &[u32], buffer: &Buffer, first: usize) -> Result<()> {
        let (gpu, slot, bytes) = (self.gpu, self.free_slot()?, 4 * words.len() as u64);
        let (staging, freed) = (&self.staging[slot], self.freed.0.clone());
        (staging.get_mapped_range_mut(..bytes).map_err(|error| gpu.lost(error))?)
            .copy_from_slice(cast_slice(words));
        staging.unmap();
        #[cfg(test)]
        let bytes = if gpu.faults.strikes(super::faults::Fault::LostPiece) { 0 } else { bytes };
        let mut encoder = gpu.device.create_command_encoder(&Default::default());
        encoder.copy_buffer_to_buffer(staging, 0, buffer, 4 * first as u64, bytes);
        gpu.queue().submit([encoder.finish()]).ok_or_else(|| gpu.lost("a submit failed"))?;
        staging.map_async(wgpu::MapMode::Write, .., move |mapped| {
            _ = freed.send(mapped.ok().map(|()| slot));
        });
        Ok(())
    }

    /// A mapped staging buffer: one that is free, else a new one, else the next to come free.
    fn free_slot(&mut self) -> Result<usize> {
        self.gpu.tidy()?;
        let mut freed = self.freed.1.try_recv().ok();
        if freed.is_none() && self.staging.len() < IN_FLIGHT {
            match self.gpu.buffer(4 * self.piece, BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)
            {
                Ok(buffer) => {
                    freed = Some(Some(self.staging.len()));
                    self.staging.push(buffer);
                }
                Err(Error::OutOfMemory { .. }) if !self.staging.is_empty() => {}
                Err(error) => return Err(error),
            }
        }
        if freed.is_none() {
            self.waits += 1;
            self.gpu.wait()?;
            // The work is done, but another thread that polled may be the one to say so.
            freed = self.freed.1.recv_timeout(Duration::from_secs(60)).ok();
        }
        freed.flatten().ok_or_else(|| self.gpu.lost("a staging buffer did not come back"))
    }

    /// Waits for all that was sent, and compares the device's checksums of it with the host's.
    pub fn verify(&mut self, session: &Session<'_>) -> Result<()> {
        self.waits += 1;
        let found = session.evaluate(self.parcels.len(), |result| {
            for (at, Parcel { buffer, words, .. }) in self.parcels.iter().enumerate() {
                let dispatch = Dispatch::new(Kernel::Checksum, &Mat::new(result, at, 1, 1))
                    .a(&Mat::new(buffer, 0, 1, *words))
                    .with(0, *words, WORDS_PER_THREAD / 4)
                    .threads(words.div_ceil(WORDS_PER_THREAD));
                session.push(Dispatch { work: *words, ..dispatch });
            }
            Ok(())
        })?;
        match found.iter().zip(&self.parcels).all(|(sum, sent)| sum.to_bits() == sent.checksum) {
            true => Ok(()),
            false => Err(Error::Gpu(
                "the data did not reach the GPU intact (a checksum differs); \
                 try again, or use the CPU"
                    .into(),
            )),
        }
    }
}

/// The twin of `checksum.wgsl`, for words that start at position `first` of their buffer.
fn checksum(words: &[u32], first: usize) -> u32 {
    const PART: usize = 1 << 16;
    let of_part = |(part, words): (usize, &[u32])| {
        let start = (first + part * PART) as u32;
        vectorized(
            #[inline(always)]
            || {
                words.iter().enumerate().fold(0u32, |sum, (at, &word)| {
                    let bits = word ^ (start + at as u32).wrapping_mul(0x9e37_79b9);
                    let bits = (bits ^ (bits >> 16)).wrapping_mul(0x85eb_ca6b);
                    sum.wrapping_add(bits ^ (bits >> 13))
                })
            },
        )
    };
    words.par_chunks(PART).enumerate().map(of_part).reduce(|| 0, u32::wrapping_add)
}
