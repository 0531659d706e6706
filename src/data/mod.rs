//! Data sets: features, labels and weights in host memory.

mod buffer;
mod dataset;
mod labels;
pub mod limits;
mod matrix;
mod ranges;

pub(crate) use buffer::Buffer;
pub use dataset::Dataset;
pub(crate) use dataset::Schema;
pub use labels::Labels;
pub use matrix::Matrix;
pub(crate) use matrix::{Layout, Row};
pub(crate) use ranges::ColumnRange;
