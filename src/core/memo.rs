//! Results that several fits share, such as a matrix that depends only on their rows.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard};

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
        let found = self.kept().iter().find_map(|one| one.clone().downcast::<T>().ok());
        if let Some(found) = found.filter(|found| suits(found)) {
            return Ok(found);
        }
        // It is made outside the lock, since this thread may take up another fit meanwhile.
        Ok(self.put(make()?))
    }

    pub fn put<T: Any + Send + Sync>(&self, result: T) -> Arc<T> {
        let (result, mut kept) = (Arc::new(result), self.kept());
        kept.retain(|one| !one.is::<T>());
        kept.push(result.clone());
        result
    }

    pub fn take<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let mut kept = self.kept();
        let at = kept.iter().position(|one| one.is::<T>())?;
        kept.swap_remove(at).downcast().ok()
    }

    pub fn clear(&self) {
        self.kept().clear();
    }

    fn kept(&self) -> MutexGuard<'_, Vec<Arc<dyn Any + Send + Sync>>> {
        super::locked(&self.0)
    }
}
