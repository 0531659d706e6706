//! A slice that is borrowed, owned, or part of a mapped file.

use std::borrow::Cow;
use std::ops::{Deref, Range};
use std::sync::Arc;

use bytemuck::Pod;
use memmap2::Mmap;

#[derive(Clone, Debug)]
pub(crate) enum Buffer<'a, T> {
    Borrowed(&'a [T]),
    Owned(Arc<Vec<T>>),
    /// A range of bytes, aligned for `T` and a whole number of them long.
    Mapped(Arc<Mmap>, Range<usize>),
}

impl<T: Pod> Deref for Buffer<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::Borrowed(items) => items,
            Self::Owned(items) => items,
            Self::Mapped(map, bytes) => bytemuck::cast_slice(&map[bytes.clone()]),
        }
    }
}

impl<T> From<Vec<T>> for Buffer<'_, T> {
    fn from(items: Vec<T>) -> Self {
        Self::Owned(Arc::new(items))
    }
}

impl<'a, T: Clone> From<Cow<'a, [T]>> for Buffer<'a, T> {
    fn from(items: Cow<'a, [T]>) -> Self {
        match items {
            Cow::Borrowed(items) => Self::Borrowed(items),
            Cow::Owned(items) => items.into(),
        }
    }
}
