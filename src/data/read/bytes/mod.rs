//! The first stage: from a path to bytes, unpacked, and for text to blocks of whole lines in UTF-8.

pub mod blocks;
pub mod input;
pub mod text;
pub mod unpack;
