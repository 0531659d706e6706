//! The counts and times of a job on GPUs, over all its fits.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use super::GpuCounts;
use crate::core::locked;

/// The times of a job on GPUs that no faster card would shorten. Neither includes opening a card,
/// uploading the data or compiling kernels.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct GpuTimes {
    /// The time in which the host was not waiting for a card.
    pub host_seconds: f64,
    /// The time in which no card had work queued. If the host is too busy to see when work ends, it
    /// counts from when that work was last seen running.
    pub idle_seconds: f64,
}

/// Something that goes on for a while. Several may at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    /// A thread waits for a card.
    Waiting,
    /// The host works its own share of the rows.
    Working,
    /// A card has work.
    Queued,
    /// An upload or a compilation, which stops both clocks.
    Preparing,
}

pub(crate) struct Ledger(Mutex<Books>);

struct Books {
    /// For each card that shares the rows.
    cards: Vec<GpuCounts>,
    /// The uploads that have been counted.
    uploads: Vec<u64>,
    /// How many of each activity are going on.
    open: [u32; 4],
    /// The times are up to this moment.
    since: Instant,
    times: GpuTimes,
}

impl Books {
    fn has(&self, activity: Activity) -> bool {
        self.open[activity as usize] > 0
    }

    fn catch_up(&mut self) {
        let before = std::mem::replace(&mut self.since, Instant::now());
        let seconds = (self.since - before).as_secs_f64();
        if self.has(Activity::Preparing) {
            return;
        }
        if self.has(Activity::Working) || !self.has(Activity::Waiting) {
            self.times.host_seconds += seconds;
        }
        if !self.has(Activity::Queued) {
            self.times.idle_seconds += seconds;
        }
    }
}

impl Default for Ledger {
    /// Its clocks start now.
    fn default() -> Self {
        let (cards, uploads, open, times) = Default::default();
        Self(Mutex::new(Books { cards, uploads, open, since: Instant::now(), times }))
    }
}

impl Ledger {
    fn books(&self) -> MutexGuard<'_, Books> {
        locked(&self.0)
    }

    pub fn count(&self, card: usize, change: impl FnOnce(&mut GpuCounts)) {
        let cards = &mut self.books().cards;
        cards.resize(cards.len().max(card + 1), GpuCounts::default());
        change(&mut cards[card]);
    }

    /// Counts the upload with this `number`, unless it has been.
    pub fn count_upload(&self, number: u64, upload: GpuCounts) {
        let mut books = self.books();
        if !books.uploads.contains(&number) {
            books.uploads.push(number);
            drop(books);
            self.count(0, |counts| *counts = counts.beside(upload));
        }
    }

    /// The activity goes on until the result is dropped.
    pub fn begin(self: &Arc<Self>, activity: Activity) -> Span {
        let mut books = self.books();
        books.catch_up();
        books.open[activity as usize] += 1;
        Span { ledger: self.clone(), activity }
    }

    /// All so far, if any GPU has had a part in the job.
    pub fn totals(&self) -> Option<(GpuCounts, GpuTimes)> {
        let mut books = self.books();
        books.catch_up();
        Some((books.cards.iter().copied().reduce(GpuCounts::beside)?, books.times))
    }
}

pub(crate) struct Span {
    ledger: Arc<Ledger>,
    activity: Activity,
}

impl Drop for Span {
    fn drop(&mut self) {
        let mut books = self.ledger.books();
        // Work that ended while no one waited for it may have ended at any time since the last look.
        if self.activity != Activity::Queued || books.has(Activity::Waiting) {
            books.catch_up();
        }
        books.open[self.activity as usize] -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn ten_seconds_count_by_what_went_on_in_them() {
        use Activity::*;
        for (open, expected) in [
            (&[][..], [1.0, 1.0]),
            (&[Queued], [1.0, 0.0]),
            (&[Queued, Waiting], [0.0, 0.0]),
            (&[Queued, Waiting, Working], [1.0, 0.0]),
            (&[Preparing], [0.0, 0.0]),
        ] {
            let ledger = Arc::<Ledger>::default();
            assert!(ledger.totals().is_none());
            let _spans = Vec::from_iter(open.iter().map(|&activity| ledger.begin(activity)));
            ledger.count(0, |_| ());
            ledger.books().since -= Duration::from_secs(10);
            let GpuTimes { host_seconds, idle_seconds } = ledger.totals().unwrap().1;
            assert_eq!([host_seconds, idle_seconds].map(|time| (time / 10.0).floor()), expected);
        }
    }
}
