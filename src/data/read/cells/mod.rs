//! The second stage: from bytes to cells and numbers, and the first rows as any format shows them.

pub mod dialect;
pub mod number;
pub mod preview;
