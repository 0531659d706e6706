//! Spreads the parts of a job over threads.
//!
//! How a job is cut into parts depends on the problem alone, and their results are added in order.
//! So no result depends on the number of threads.

use std::sync::Mutex;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Workers {
    /// 0 for all of the pool's.
    pub threads: usize,
}

impl Workers {
    /// Multiplications that make a part worth handing to another thread.
    const LEAST_WORK: usize = 1 << 16;
    const MOST_PARTS: usize = 256;

    pub fn count(self) -> usize {
        let pool = rayon::current_num_threads();
        if self.threads == 0 { pool } else { self.threads.min(pool) }
    }

    /// The rows in each part, given the multiplications that a row takes, and those that clearing
    /// and adding up the result of a part are worth.
    pub fn part_len(rows: usize, row_work: usize, result_work: usize) -> usize {
        let parts = rows.saturating_mul(row_work) / Self::LEAST_WORK.max(16 * result_work);
        // A power of two divides evenly among most numbers of threads.
        let parts = 1 << parts.clamp(1, Self::MOST_PARTS).ilog2();
        rows.div_ceil(parts).next_multiple_of(8)
    }

    /// Calls `task` on each part. The calling thread takes its share, so a single part costs no
    /// hand-off.
    pub fn for_each<P>(
        self,
        parts: impl ExactSizeIterator<Item = P> + Send,
        task: impl Fn(P) + Sync,
    ) {
        let helpers = if parts.len() > 1 { self.count().min(parts.len()) - 1 } else { 0 };
        if helpers == 0 {
            return parts.for_each(task);
        }
        let queue = Mutex::new(parts);
        let next = || super::locked(&queue).next();
        let work = || std::iter::from_fn(next).for_each(&task);
        rayon::in_place_scope(|scope| {
            (0..helpers).for_each(|_| scope.spawn(|_| work()));
            work();
        });
    }

    /// Runs `task` on a thread of the pool, if it has work to share. Unlike any other thread, that one
    /// waits for the rest without going to sleep, which pays where there are many short jobs in a row.
    pub fn inside<T: Send>(self, task: impl FnOnce() -> T + Send) -> T {
        if self.count() > 1 { rayon::scope(|_| task()) } else { task() }
    }

    /// The result of `task` for each item, in order.
    pub fn map<P: Send, T: Send>(self, items: Vec<P>, task: impl Fn(P) -> T + Sync) -> Vec<T> {
        let mut results = Vec::from_iter(items.iter().map(|_| None));
        self.for_each(items.into_iter().zip(&mut results), |(item, out)| *out = Some(task(item)));
        results.into_iter().flatten().collect()
    }
}
