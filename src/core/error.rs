//! The one error type of the library.

use std::path::PathBuf;

/// The result of any call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A run that stops short of convergence is not an error: see
/// [`Status`](crate::Status).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Data or options that cannot be used; the message says why.
    #[error("{0}")]
    Invalid(String),

    /// A file whose content cannot be used.
    #[error("{file}{}: {message}", line.map(|line| format!(":{line}")).unwrap_or_default())]
    #[non_exhaustive]
    Format {
        /// The file's name.
        file: String,
        /// The line at fault, counted from 1, in a text file.
        line: Option<u64>,
        /// The cause.
        message: String,
    },

    /// A file that cannot be read or written.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// The operating system's error.
        source: std::io::Error,
    },

    /// There is no such GPU.
    #[error("{0}")]
    NoAdapter(String),

    /// The problem does not fit in the GPU's memory.
    #[error(
        "the GPU is out of memory: {bytes} bytes are needed; \
         try a cap on its memory, f16 storage, or the CPU"
    )]
    #[non_exhaustive]
    OutOfMemory {
        /// The device memory that was asked for.
        bytes: u64,
    },

    /// The GPU was lost, or dropped or refused work.
    #[error("{0}")]
    Gpu(String),

    /// Another rank of an MPI job failed, with this message.
    #[error("{0}")]
    Remote(String),

    /// An error from a caller's own [`FiniteSum`](crate::FiniteSum).
    #[error(transparent)]
    Custom(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn io(path: impl Into<PathBuf>, source: std::io::Error) -> Self {
        Self::Io { path: path.into(), source }
    }

    pub(crate) fn format(file: &str, line: Option<u64>, message: impl Into<String>) -> Self {
        Self::Format { file: file.into(), line, message: message.into() }
    }

    /// Names the file that a complaint about data is about.
    pub(crate) fn in_file(self, file: &str) -> Self {
        match self {
            Self::Invalid(message) => Self::format(file, None, message),
            other => other,
        }
    }

    /// Whether the same work could succeed on the CPU.
    pub(crate) fn is_gpu_failure(&self) -> bool {
        matches!(self, Self::NoAdapter(_) | Self::OutOfMemory { .. } | Self::Gpu(_))
    }
}

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    }};
}
pub(crate) use ensure;
