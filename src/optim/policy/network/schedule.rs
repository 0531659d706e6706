//! The size of a network's batches and the pace of its steps, over a whole run.

use crate::Sample;
use crate::backend::descent::Pace;
use crate::core::tuning::knob;
use crate::objective::Objective;
use crate::optim::batches::Batches;
use crate::optim::options::Options;
use crate::optim::policy::choices::Plan;
use crate::optim::policy::paper::AGREEMENT;

pub(super) struct Schedule {
    terms: usize,
    batches: Batches,
    seed: u64,
    /// The steps that a number of epochs allows, if one is given.
    budget: Option<usize>,
    steps: usize,
    /// The least mean loss of a round so far.
    loss: f64,
    /// The share of the usual radius that is left after failures and stalls.
    trust: f64,
    /// Outer iterations on batches of this size.
    age: usize,
    start_loss: f64,
    decay: f64,
}

impl Schedule {
    pub fn new(objective: &Objective<'_>, options: &Options) -> Self {
        let terms = objective.summary.rows;
        let size = (knob("B", 512.0)
            * (terms as f64 * options.epochs.unwrap_or(10.0) / 1e6).powf(knob("BP", 0.33))
            / 16.0)
            .ceil() as usize
            * 16;
        let size = if terms < 100 { terms } else { size.min(terms / 8) };
        let batches = Batches::new(terms, size, options.seed);
        let budget =
            options.epochs.map(|epochs| (epochs * batches.per_epoch() as f64).ceil() as usize);
        let (seed, loss) = (options.seed, f64::INFINITY);
        Self {
            terms,
            batches,
            seed,
            budget,
            steps: 0,
            loss,
            trust: 1.0,
            age: 0,
            start_loss: objective.constant_loss(),
            decay: if options.epochs.is_some() || objective.held_out.is_some() {
                knob("WD", 0.6) * objective.scarcity().powf(knob("WDP", 1.2))
            } else {
                0.0
            },
        }
    }

    pub fn is_full_batch(&self) -> bool {
        self.batches.per_epoch() == 1
    }

    pub fn is_spent(&self) -> bool {
        self.budget.is_some_and(|budget| self.steps >= budget)
    }

    pub fn plan(&self) -> Plan {
        let (sample_size, epoch) = (self.batches.size(), self.batches.per_epoch());
        let inner_steps = match self.budget {
            _ if self.is_full_batch() => 1,
            None => epoch,
            Some(budget) => {
                let left = budget.saturating_sub(self.steps).max(1);
                left.div_ceil(left.div_ceil(8 * epoch))
            }
        };
        Plan { sample_size, curvature_sample_size: sample_size, inner_steps }
    }

    pub fn radius(&self) -> f64 {
        let left = self.budget.map_or(1.0, |budget| 1.0 - self.steps as f64 / budget as f64);
        let floor = knob("FLOOR", 0.1);
        let left = floor + (1.0 - floor) * left.powf(knob("DPOW", 1.0));
        let warm = ((self.steps + 1) as f64 / knob("WARM", 10.0)).min(1.0);
        let p = knob("LPOW", 0.25);
        (self.batches.size() as f64 / 512.0).powf(knob("RB", 0.5))
            * knob("R", 0.036)
            * self.loss.powf(p)
            * self.start_loss.powf(0.5 - p)
            * self.trust
            * left
            * warm
    }

    pub fn next_step(&mut self) -> (Sample, Pace) {
        let radius = self.radius();
        self.steps += 1;
        let c = knob("AVG", 16.0);
        let pace = Pace {
            radius: radius as f32,
            reach: (knob("MOST", 20.0) * radius / self.loss.sqrt()) as f32,
            momentum: knob("BETA", 0.9) as f32,
            averaging: (c / (self.steps as f64 - 1.0 + c)) as f32,
            decay: (self.decay * radius / self.start_loss.sqrt()
                * (self.loss / self.start_loss).min(1.0).powf(knob("WQ", 0.25)))
                as f32,
        };
        (self.batches.next(), pace)
    }

    pub fn note_loss(&mut self, loss: f64) {
        self.loss = self.loss.min(loss).max(1e-30);
    }

    pub fn distrust(&mut self) {
        self.trust /= 4.0;
    }

    pub fn expected_gain(&self, value: f64) -> f64 {
        knob("STALL", 0.002) * value * (1.0 + self.age as f64 / 4.0)
    }

    pub fn adapt(&mut self, agreement: f64) {
        self.age += 1;
        if self.is_full_batch() {
            self.steps += 1;
        } else if self.budget.is_some() {
            self.trust /= if agreement < 0.0 { 2.0 } else { 1.0 };
        } else if agreement < AGREEMENT || self.age >= knob("AGE", 16.0) as usize {
            let size =
                if self.batches.per_epoch() <= 4 { self.terms } else { 2 * self.batches.size() };
            self.batches = Batches::new(self.terms, size, self.seed ^ self.steps as u64);
            (self.trust, self.age) = (self.trust * knob("SHRINK", 0.7), 0);
        }
    }
}
