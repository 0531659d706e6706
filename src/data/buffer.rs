//! A slice that is borrowed, owned, or part of a mapped file.

use std::borrow::Cow;
use std::ops::Deref;
use std::sync::Arc;

use bytemuck::Pod;

#[derive(Clone, Debug)]
pub(crate) enum Buffer<'a, T> {
    Borrowed(&'a [T]),
    Owned(Arc<Vec<T>>),
    /// A range of bytes, aligned for `T` and a whole number of them long.
    #[cfg(feature = "io")]
    Mapped(Arc<memmap2::Mmap>, std::ops::Range<usize>),
}

impl<T: Pod> Deref for Buffer<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Borrowed(items) => items,
            Self::Owned(items) => items,
            #[cfg(feature = "io")]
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
