//! What a fit asks of a GPU.

/// What a fit asked of its GPUs, counted where the calls are made. Unlike times, these are the same
/// on every card, save for the waits of the upload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GpuCounts {
    /// How often the host waited while it uploaded the data set.
    pub upload_waits: u64,
    /// The bytes of that upload, which all fits to one [`Resident`](crate::Resident) share.
    pub upload_bytes: u64,
    /// How often the host waited for results. Fits that run together wait together. This and the counts below leave the upload aside.
    pub round_trips: u64,
    /// Runs of kernels.
    pub dispatches: u64,
    /// Bytes from the host to the GPUs.
    pub bytes_sent: u64,
    /// Bytes from the GPUs to the host.
    pub bytes_read: u64,
}

impl GpuCounts {
    /// Those of two cards that work at once, and so share their round trips.
    pub(crate) fn beside(self, other: Self) -> Self {
        Self {
            upload_waits: self.upload_waits + other.upload_waits,
            upload_bytes: self.upload_bytes + other.upload_bytes,
            round_trips: self.round_trips.max(other.round_trips),
            dispatches: self.dispatches + other.dispatches,
            bytes_sent: self.bytes_sent + other.bytes_sent,
            bytes_read: self.bytes_read + other.bytes_read,
        }
    }
}
