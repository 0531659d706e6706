//! Results that several fits share, such as a matrix that depends only on their rows.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

use crate::Result;

/// It keeps the latest result of each type.
#[derive(Default)]
pub(crate) struct Memo(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl Memo {
    /// The result that was kept if it `suits`, and else a new one.
    pub fn get<T: Any + Send + Sync>(
        &self,
        suits: impl Fn(&T) -> bool,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let kept = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let found = kept().iter().find_map(|one| one.clone().downcast::<T>().ok());
        if let Some(found) = found.filter(|found| suits(found)) {
            return Ok(found);
        }
        // It is made outside the lock, since this thread may take up another fit meanwhile.
        let made = Arc::new(make()?);
        let mut kept = kept();
        kept.retain(|one| !one.is::<T>());
        kept.push(made.clone());
        Ok(made)
    }
}
