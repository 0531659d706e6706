//! Data sets: features, labels and weights in host memory, and where they come from.

mod buffer;
mod dataset;
mod labels;
pub mod limits;
mod matrix;
#[cfg(feature = "cli")]
pub(crate) mod named;
mod ranges;
#[cfg(feature = "io")]
pub(crate) mod read;
#[cfg(feature = "cli")]
pub(crate) mod source;
mod synthetic;

pub(crate) use buffer::Buffer;
pub(crate) use dataset::Schema;
pub use dataset::{ClassWeights, Dataset};
pub use labels::Labels;
pub(crate) use labels::{Targets, find_class};
pub use matrix::Matrix;
pub(crate) use matrix::{Layout, Row};
pub(crate) use ranges::ColumnRange;
pub use synthetic::Synthetic;
