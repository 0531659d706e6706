//! The size of a network's batches and the pace of its steps, over a whole run.
//!
//! The radius is measured in the scores, against the loss that is left. So it means the same on any
//! data and any network, and takes the place of a learning rate.

use serde::{Deserialize, Serialize};

use crate::Sample;
use crate::backend::descent::Pace;
use crate::core::tuning;
use crate::objective::Network;
use crate::optim::batches::Batches;
use crate::optim::options::Options;
use crate::optim::paper::AGREEMENT;
use crate::optim::policy::Plan;

#[derive(Serialize, Deserialize)]
pub(super) struct Schedule {
    terms: usize,
    batches: Batches,
    seed: u64,
    /// The steps that a number of epochs allows, if one is given.
    budget: Option<usize>,
    /// The most epochs in an outer iteration under that budget.
    span: usize,
    steps: usize,
    /// The loss of the best constant, and the least that the run has seen as a share of that.
    constant_loss: f64,
    loss_left: f64,
    /// The radius and the decay at full trust, with all the loss left and in its units.
    radius: f64,
    decay: f64,
    /// The share of the radius that stalls and failures have left.
    trust: f64,
    /// Outer iterations on batches of this size.
    age: usize,
    /// If the rows are one part of a stream, about the steps that were taken on earlier parts.
    earlier_steps: Option<usize>,
}

impl Schedule {
    pub fn new(objective: Network<'_>, options: &Options) -> Self {
        let terms = objective.summary.rows;
        let batches = Batches::new(terms, first_size(objective, options), options.seed);
        let steps = |epochs: f64| (epochs * batches.per_epoch() as f64).ceil() as usize;
        let radius = tuning::NETWORK_RADIUS * (batches.size() as f64).sqrt();
        let budget = options.epochs.map(steps);
        let per_step = |steps| tuning::JOURNEY / f64::max(steps, 2.0 * tuning::WARM_UP_STEPS);
        let hurried = budget.map_or(0.0, |steps| per_step(steps as f64));
        let earlier_steps =
            objective.stream.map(|stream| stream.earlier_rows.div_ceil(batches.size()));
        let in_stream = |steps: usize| {
            tuning::STREAM_RADIUS / (1.0 + steps as f64 / tuning::STREAM_STEPS).sqrt()
        };
        let hurried = earlier_steps.map_or(hurried, in_stream);
        // A fit that is to converge under a penalty must aim at F alone.
        let decays =
            budget.is_some() || objective.held_out.is_some() || objective.penalty.is_none();
        let has_prior = objective.prior_strength > 0.0;
        let decay = tuning::DECAY * objective.scarcity().powf(0.75);
        Self {
            terms,
            seed: options.seed,
            budget,
            span: if objective.held_out.is_some() { 1 } else { tuning::EPOCHS_PER_ITERATION },
            batches,
            steps: 0,
            constant_loss: objective.scales.constant_loss.max(f64::MIN_POSITIVE),
            loss_left: 1.0,
            radius: radius.max(hurried) * if has_prior { tuning::UNDER_PRIOR } else { 1.0 },
            decay: if decays && earlier_steps.is_none() && !has_prior {
                decay * radius
            } else {
                0.0
            },
            trust: if options.epochs.is_some() { 1.0 } else { tuning::STEADY_RADIUS },
            age: 0,
            earlier_steps,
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
            Some(budget) if !self.is_full_batch() => {
                let left = budget.saturating_sub(self.steps).max(1);
                left.div_ceil(left.div_ceil(self.span * epoch))
            }
            _ => epoch,
        };
        Plan { sample_size, curvature_sample_size: sample_size, inner_steps }
    }

    /// The share of a whole step that is due: it rises at first, and falls to nothing with the budget. A stream
    /// goes on after the budget of one part.
    fn share(&self) -> f64 {
        let budget = self.budget.filter(|_| self.earlier_steps.is_none());
        let left = budget.map_or(1.0, |budget| 1.0 - self.steps as f64 / budget as f64);
        let taken = self.earlier_steps.unwrap_or(0) + self.steps;
        self.trust * left.max(0.0) * ((taken + 1) as f64 / tuning::WARM_UP_STEPS).min(1.0)
    }

    pub fn radius(&self) -> f64 {
        self.share() * self.radius * self.constant_loss.sqrt() * self.loss_left.powf(0.25)
    }

    pub fn next_step(&mut self) -> (Sample, Pace) {
        // The less noise there is in the targets, the less there is to forget.
        let noise = self.loss_left.sqrt().max(tuning::LEAST_DECAY);
        let pace = Pace {
            radius: self.radius() as f32,
            reach: (self.share() * tuning::RESTRAINT) as f32,
            momentum: tuning::MOMENTUM,
            averaging: (tuning::AVERAGING / (tuning::AVERAGING + self.steps as f64)) as f32,
            decay: (self.share() * self.decay * self.loss_left.powf(0.25) * noise) as f32,
        };
        self.steps += 1;
        (self.batches.next(), pace)
    }

    /// Takes note of the mean loss of some batches.
    pub fn note_loss(&mut self, loss: f64) {
        // The targets of a short part of a stream may be all alike, and yet far from the scores.
        if self.earlier_steps.is_some() && self.steps == 0 {
            self.constant_loss = self.constant_loss.max(loss);
        }
        self.loss_left = self.loss_left.min(loss / self.constant_loss);
    }

    /// After an overflow. It costs a part of any budget, so that failures cannot go on for ever.
    pub fn note_failure(&mut self) {
        self.steps += self.budget.map_or(0, |budget| budget.div_ceil(16));
    }

    /// What an epoch should gain from F = `value`. The longer a size has served, the more it must.
    pub fn expected_gain(&self, value: f64) -> f64 {
        tuning::EPOCH_GAIN * value * (1.0 + self.age as f64 / 4.0)
    }

    /// Takes in τ, which is negative if the candidate was refused.
    pub fn adapt(&mut self, agreement: f64) {
        if self.is_full_batch() {
            self.steps += 1;
            return;
        }
        self.age += 1;
        if agreement < 0.0 {
            self.trust *= tuning::STALL_SHRINK;
        }
        if self.budget.is_none() && (agreement < AGREEMENT || self.age >= tuning::EPOCHS_PER_SIZE) {
            let size =
                if self.batches.per_epoch() > 4 { 2 * self.batches.size() } else { self.terms };
            self.batches = Batches::new(self.terms, size, self.seed ^ self.steps as u64);
            (self.trust, self.age) = (self.trust * tuning::STALL_SHRINK, 0);
        }
    }
}

/// Longer runs take larger batches, and so do networks whose steps cost much beside a row's gradient.
fn first_size(objective: Network<'_>, options: &Options) -> usize {
    let (shape, terms) = (&objective.shape, objective.summary.rows);
    let is_to_converge = options.epochs.is_none() && objective.held_out.is_none();
    if terms < tuning::FEWEST_SAMPLED && is_to_converge {
        return terms;
    }
    let visits = terms as f64 * options.epochs.unwrap_or(tuning::USUAL_EPOCHS);
    let entries = objective.summary.squares.row_length().0 + 1.0;
    let per_row = entries * shape.units() as f64 + (shape.dimension() - shape.first_layer()) as f64;
    let widest = shape.layers.iter().map(|layer| layer.units).max().unwrap_or(1);
    let size = (tuning::BATCH_SCALE * visits.cbrt())
        .max(tuning::LEAST_BATCH_WORK * shape.dimension() as f64 / per_row)
        .max(widest.min(tuning::WIDEST_FACTOR) as f64 / 2.0);
    (size as usize).next_multiple_of(16).clamp(16, terms.max(128) / 8)
}
