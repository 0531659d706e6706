//! The processes that read a data set together, and must agree on what it holds.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

/// Each call is collective: all processes make it, and all get the same answer.
pub(crate) trait Peers {
    fn count(&self) -> usize;

    /// The value of every process. Numbers must be finite.
    fn gather<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<Vec<T>>;

    /// Fails on all processes if `result` is an error on any.
    fn agree<T>(&self, result: Result<T>) -> Result<T>;

    fn total(&self, count: usize) -> Result<usize> {
        Ok(self.gather(count)?.into_iter().sum())
    }

    /// Joins the processes' lists, which have the same length, element by element.
    fn merge<T: Serialize + DeserializeOwned>(
        &self,
        list: Vec<T>,
        join: impl Fn(T, T) -> T,
    ) -> Result<Vec<T>> {
        let join = |a: Vec<T>, b: Vec<T>| a.into_iter().zip(b).map(|(a, b)| join(a, b)).collect();
        Ok(self.gather(list)?.into_iter().reduce(join).unwrap_or_default())
    }
}

/// A process that reads all the rows itself.
pub(crate) struct NoPeers;

impl Peers for NoPeers {
    fn count(&self) -> usize {
        1
    }

    fn gather<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<Vec<T>> {
        Ok(vec![value])
    }

    fn agree<T>(&self, result: Result<T>) -> Result<T> {
        result
    }
}
