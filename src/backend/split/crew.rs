//! Runs a task on the kernels of every part at once.
//!
//! Kernels stay on the thread that made them, so each card has a thread that holds its kernels and
//! takes orders. The host's part is worked by the caller, on the caller's own pool.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, JoinHandle};

use super::Split;
use crate::backend::{Account, Activity, Kernels, Store};
use crate::predictor::Shape;
use crate::{Curvature, Error, Result, Sample};

/// What a task works with.
pub(super) struct Desk<'k> {
    pub kernels: &'k Kernels<'k>,
    /// This part of each matrix in use, by its number.
    pub matrices: HashMap<u64, Box<dyn Curvature + 'k>>,
}

impl<'k> Desk<'k> {
    fn new(kernels: &'k Kernels<'k>) -> Self {
        Self { kernels, matrices: HashMap::new() }
    }
}

pub(super) type Task<I, T> = fn(&mut Desk<'_>, I) -> Result<T>;
type Order = Box<dyn FnOnce(&mut Desk<'_>) + Send>;

/// The rows of a sample that one store holds.
#[derive(Clone)]
pub(super) struct Part {
    /// `None` for the host.
    card: Option<usize>,
    /// As that store counts them.
    pub rows: Sample,
    /// Where they are in the sample.
    pub positions: Range<usize>,
    /// Their share of the sample.
    pub share: f64,
}

pub(super) struct Crew<'a> {
    split: &'a Split<'a>,
    pub shape: Shape,
    host: Option<Kernels<'a>>,
    orders: Vec<Sender<Order>>,
    threads: Vec<JoinHandle<()>>,
    /// The last sample and its parts. A card that sees the same part again need not upload it.
    last: RefCell<(Sample, Vec<Part>)>,
    matrices: Cell<u64>,
    account: RefCell<Account>,
}

fn serve(store: &dyn Store, shape: &Shape, orders: Receiver<Order>) {
    let kernels = store.kernels(shape);
    let mut desk = Desk::new(&kernels);
    orders.into_iter().for_each(|order| order(&mut desk));
}

impl<'a> Crew<'a> {
    pub fn new(split: &'a Split<'a>, shape: &Shape) -> Self {
        let (mut orders, mut threads) = (Vec::new(), Vec::new());
        for (_, store) in &split.cards {
            let (store, shape, (sender, receiver)) = (Arc::clone(store), shape.clone(), channel());
            orders.push(sender);
            // If the thread cannot start, its orders go unanswered, which is an error.
            threads.extend(Builder::new().spawn(move || serve(&*store, &shape, receiver)));
        }
        Self {
            split,
            shape: shape.clone(),
            host: split.host.as_ref().map(|host| host.kernels(shape)),
            orders,
            threads,
            last: (Sample::all(0), Vec::new()).into(),
            matrices: Cell::default(),
            account: RefCell::default(),
        }
    }

    pub fn rows(&self) -> usize {
        self.split.cards.last().map_or(0, |(rows, _)| rows.end)
    }

    pub fn host_desk(&self) -> Option<Desk<'_>> {
        self.host.as_ref().map(Desk::new)
    }

    /// The parts of a sample that are not empty, in its order.
    pub fn parts(&self, sample: &Sample) -> Vec<Part> {
        let mut last = self.last.borrow_mut();
        if !last.0.is_clone_of(sample) {
            let cards = self.split.cards.iter().map(|(rows, _)| rows.clone());
            let host = 0..cards.clone().next().map_or(0, |rows| rows.start);
            let (mut parts, mut start) = (Vec::new(), 0);
            for (at, held) in [host].into_iter().chain(cards).enumerate() {
                let rows = sample.within(held);
                let (positions, share) =
                    (start..start + rows.len(), rows.len() as f64 / sample.len() as f64);
                start = positions.end;
                parts.push(Part { card: at.checked_sub(1), rows, positions, share });
            }
            parts.retain(|part| !part.rows.is_empty());
            *last = (sample.clone(), parts);
        }
        last.1.clone()
    }

    /// Starts a task on a card. The function that is returned waits for its result.
    fn start<I: Send + 'static, T: Send + 'static>(
        &self,
        card: usize,
        input: I,
        task: Task<I, T>,
    ) -> impl FnOnce() -> Result<T> + use<I, T> {
        let (sender, receiver) = channel();
        _ = self.orders[card].send(Box::new(move |desk| _ = sender.send(task(desk, input))));
        let silence = || Error::Gpu("the thread of a GPU has ended; use the CPU".into());
        move || receiver.recv().map_err(|_| silence())?
    }

    /// The result of `task` for each part, in order. `host` is the desk for the host's.
    pub fn run_at<I: Send + 'static, T: Send + 'static>(
        &self,
        host: Option<&mut Desk<'_>>,
        parts: &[Part],
        input: impl Fn(&Part) -> I,
        task: Task<I, T>,
    ) -> Result<Vec<T>> {
        let started = |part: &Part| Some(self.start(part.card?, input(part), task));
        let answers = Vec::from_iter(parts.iter().filter_map(started));
        let own = host.zip(parts.first().filter(|part| part.card.is_none()));
        let own = own.map(|(desk, part)| {
            let _working = self.account.borrow().ledger.begin(Activity::Working);
            task(desk, input(part))
        });
        own.into_iter().chain(answers.into_iter().map(|answer| answer())).collect()
    }

    /// As [`Self::run_at`], for a task that keeps nothing on the desk.
    pub fn run<I: Send + 'static, T: Send + 'static>(
        &self,
        sample: &Sample,
        input: impl Fn(&Part) -> I,
        task: Task<I, T>,
    ) -> Result<Vec<T>> {
        self.run_at(self.host_desk().as_mut(), &self.parts(sample), input, task)
    }

    /// The result of `task` from each card that answers.
    pub fn ask_cards<I: Copy + Send + 'static, T: Send + 'static>(
        &self,
        input: I,
        task: Task<I, T>,
    ) -> Vec<T> {
        (0..self.orders.len()).filter_map(|card| self.start(card, input, task)().ok()).collect()
    }

    /// See [`Losses::charge`](crate::backend::Losses::charge).
    pub fn charge(&self, account: &Account) {
        for card in 0..self.orders.len() {
            let charge: Task<Account, ()> = |desk, account| {
                desk.kernels.losses.charge(&account);
                Ok(())
            };
            // A card that does not answer fails its first task.
            _ = self.start(card, account.for_card(card), charge)();
        }
        self.account.replace(account.clone());
    }

    /// A number that no other matrix has.
    pub fn new_matrix(&self) -> u64 {
        self.matrices.replace(self.matrices.get() + 1)
    }
}

impl Drop for Crew<'_> {
    /// The threads free their buffers before the process can end and unload the driver.
    fn drop(&mut self) {
        self.orders.clear();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
