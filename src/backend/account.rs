//! How a fit waits for its GPU: alone, or in a convoy of fits that share their round trips.
//!
//! Each fit of a convoy runs on a thread of its own, and knows nothing of the others. Its work is held
//! back until all have some. Then it all goes to the card, and the host waits once.

use std::any::Any;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Barrier, Condvar, Mutex, MutexGuard, PoisonError};

use super::GpuCounts;
use super::ledger::Ledger;
use crate::core::locked;
use crate::{Error, Result};

/// Work that is ready for a card.
pub(crate) trait Cargo: Any + Send {
    /// Adds the work of another fit on the same card.
    fn join(&mut self, other: Box<dyn Any>);

    /// Hands it to the card, and returns once it has ended.
    fn run(self: Box<Self>, account: &Account) -> Result<()>;
}

/// Whom a set of kernels works for.
#[derive(Clone, Default)]
pub(crate) struct Account {
    pub ledger: Arc<Ledger>,
    /// Among the cards that share the rows.
    card: usize,
    convoy: Option<Arc<Convoy>>,
}

impl Account {
    /// For one of several cards. It has a thread of its own, which is in no convoy.
    pub fn for_card(&self, card: usize) -> Self {
        Self { ledger: self.ledger.clone(), card, convoy: None }
    }

    pub fn count(&self, change: impl FnOnce(&mut GpuCounts)) {
        self.ledger.count(self.card, change);
    }

    /// Runs some work, along with that of the other fits in any convoy.
    pub fn run(&self, cargo: Box<dyn Cargo>) -> Result<()> {
        let Some(convoy) = &self.convoy else { return cargo.run(self) };
        let ((answer, outcome), mut state) = (channel(), convoy.step_aside());
        state.waiting.push(answer);
        match &mut state.cargo {
            Some(all) => all.join(cargo),
            none => *none = Some(cargo),
        }
        self.leave_if_ready(state);
        let outcome =
            outcome.recv().unwrap_or_else(|_| Err("another fit on the GPU failed".into()));
        convoy.take_turn();
        outcome.map_err(Error::Gpu)
    }

    fn leave_if_ready(&self, mut state: MutexGuard<'_, State>) {
        let is_ready = state.waiting.len() == state.members;
        if let Some(cargo) = state.cargo.take_if(|_| is_ready) {
            let waiting = std::mem::take(&mut state.waiting);
            drop(state);
            let outcome = cargo.run(self).map_err(|error| error.to_string());
            waiting.iter().for_each(|answer| _ = answer.send(outcome.clone()));
        }
    }

    /// The result of `task` for each item, in order. So many `members` take an item each, and at most so
    /// many `threads` work at one time.
    pub fn in_convoy<P: Send, T: Send>(
        &self,
        [members, threads]: [usize; 2],
        items: Vec<P>,
        task: impl Fn(&Self, P) -> T + Sync,
    ) -> Result<Vec<T>> {
        let members = members.min(items.len());
        // A member blocks its thread, so the caller's pool could run out of them.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(members.max(threads)).build();
        let pool =
            pool.map_err(|error| Error::Gpu(format!("threads cannot be started: {error}")))?;
        let state = Mutex::new(State { members, turns: threads, cargo: None, waiting: Vec::new() });
        let convoy = Arc::new(Convoy { state, has_turn: Condvar::new() });
        let account = Self { convoy: Some(convoy.clone()), ..self.clone() };
        let mut results = Vec::from_iter(items.iter().map(|_| None));
        let queue = Mutex::new(items.into_iter().zip(&mut results));
        // A thread that had yet to start could take up its fit in the middle of helping another's.
        let start = Barrier::new(pool.current_num_threads());
        pool.broadcast(|thread| {
            start.wait();
            if thread.index() < members {
                let _member = Member::new(&account, &convoy);
                let items = std::iter::from_fn(|| locked(&queue).next());
                items.for_each(|(item, result)| *result = Some(task(&account, item)));
            }
        });
        drop(queue);
        Ok(results.into_iter().flatten().collect())
    }
}

struct Convoy {
    state: Mutex<State>,
    has_turn: Condvar,
}

struct State {
    members: usize,
    /// How many more members may work.
    turns: usize,
    /// The work of the members that wait, and how to tell each the outcome.
    cargo: Option<Box<dyn Cargo>>,
    waiting: Vec<Sender<Result<(), String>>>,
}

impl Convoy {
    fn take_turn(&self) {
        let state = self.has_turn.wait_while(locked(&self.state), |state| state.turns == 0);
        state.unwrap_or_else(PoisonError::into_inner).turns -= 1;
    }

    fn step_aside(&self) -> MutexGuard<'_, State> {
        let mut state = locked(&self.state);
        state.turns += 1;
        self.has_turn.notify_one();
        state
    }
}

/// It leaves when it is dropped, so that not even a panic keeps the others waiting.
struct Member<'a>(&'a Account, &'a Convoy);

impl<'a> Member<'a> {
    fn new(account: &'a Account, convoy: &'a Convoy) -> Self {
        convoy.take_turn();
        Self(account, convoy)
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        let mut state = self.1.step_aside();
        state.members -= 1;
        self.0.leave_if_ready(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It counts as a dispatch for each part.
    struct Parts(u64);

    impl Cargo for Parts {
        fn join(&mut self, other: Box<dyn Any>) {
            self.0 += other.downcast::<Self>().unwrap().0;
        }

        fn run(self: Box<Self>, account: &Account) -> Result<()> {
            account.count(|all| {
                (all.round_trips, all.dispatches) = (all.round_trips + 1, all.dispatches + self.0)
            });
            Ok(())
        }
    }

    fn trips(account: &Account, count: usize) -> Result<usize> {
        (0..count).try_for_each(|_| account.run(Box::new(Parts(1)))).map(|()| count)
    }

    #[test]
    fn a_convoy_waits_as_often_as_its_busiest_member() {
        for (members, threads, expected) in [(4, 1, 21), (9, 3, 21), (2, 2, 24), (1, 2, 31)] {
            let account = Account::default();
            let found = account.in_convoy([members, threads], vec![3, 7, 21, 0], trips).unwrap();
            assert_eq!(Vec::from_iter(found.into_iter().flatten()), [3, 7, 21, 0]);
            let counts = account.ledger.totals().unwrap().0;
            assert_eq!((counts.round_trips, counts.dispatches), (expected, 31));
        }
    }

    #[test]
    fn a_member_that_panics_holds_up_no_other() {
        let task =
            |account: &Account, count| trips(account, count).map(|count| assert_ne!(count, 2));
        let run = || Account::default().in_convoy([3, 1], vec![5, 2, 4], task).is_ok();
        assert!(std::panic::catch_unwind(run).is_err());
    }
}
