//! The fit of a network to few rows.
//!
//! A network that stops early on a small table loses the rows that it holds out, and those are too few to tell
//! the best epoch. They do tell how noisy the targets are, and about how long they take to learn. So such fits
//! serve as rehearsals. The real fit then takes all the rows for a planned number of epochs, under a Gaussian
//! prior on the weights. Beside the losses, a prior weighs in proportion to the noise (MacKay, 1992).
//!
//! The constants are by trial, on the tables for tuning in `benches/peers/network_sets.py`.

use super::stopping::{Stopping, count};
use crate::core::group::Group;
use crate::objective::HeldOut;
use crate::resident::Place;
use crate::training::Observer;
use crate::training::course::Course;
use crate::{Activation, Fit, Options, Result, Sample, Status, Training};

/// There are rehearsals until so many rows have been held out in all, but no more than the second number.
const ROWS_TO_SEE: f64 = 150.0;
const MOST_REHEARSALS: f64 = 2.0;
/// From so many rows on, the plan for the real fit is tried with rows held out too. If it does worse on them
/// than the first rehearsal, that is the result.
const ROWS_TO_COMPARE: usize = 1000;
/// The strength of the prior for rectifiers, if none of the loss can be explained.
const PRIOR: f64 = 7.5;
/// Classes count as at least so noisy: where they can be separated, only the prior limits the scores.
const LEAST_NOISE_OF_CLASSES: f64 = 0.45;
/// The real fit takes this many times the epochs of the rehearsals' best, within the bounds.
const PATIENCE: f64 = 4.0;
const FEWEST_EPOCHS: f64 = 30.0;
const MOST_EPOCHS: f64 = 200.0;

impl Training<'_> {
    pub(super) fn rehearses(&self, rows: &Sample, group: &dyn Group) -> Result<bool> {
        let Some(Stopping::Automatic { least_rows }) = self.network.stopping else {
            return Ok(false);
        };
        // A model to start from may have seen the rows that a rehearsal would hold out.
        let is_free =
            self.options.has_network_policy() && self.options.epochs.is_none() && !self.starts_warm;
        Ok(is_free && count(rows, group)? < least_rows)
    }

    pub(super) fn follow_by_rehearsal(
        &self,
        course: &mut Course<'_>,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<()> {
        while let Some(step) = course.next_step() {
            let training = step.iter().fold(self.clone(), |own, step| own.lambda(step.lambda));
            let fit = training.rehearse_and_fit(place, group, course.observer)?;
            course.deliver(fit);
        }
        Ok(())
    }

    fn rehearse_and_fit(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let rows = count(&self.chosen_rows()?, group)?;
        let Some(share) = HeldOut::spare_share(rows) else {
            return self.fit_as_it_is(place, group, observer);
        };
        let (mut training, mut rehearsals) = (self.clone(), Vec::<Fit>::new());
        training.network.checkpoint = None;
        // An epoch takes two passes, with its look at F.
        training.options.max_passes = self.options.max_passes.min(2.0 * MOST_EPOCHS / PATIENCE);
        for turn in 0..(ROWS_TO_SEE / (share * rows as f64)).ceil().min(MOST_REHEARSALS) as u64 {
            training.options.seed = self.options.seed.wrapping_add(turn << 32);
            let fit = training.fit_as_it_is(place, group, observer)?;
            if fit.report.best.is_none() || fit.report.status == Status::MaxSeconds {
                return Ok(fit);
            }
            training.options.max_seconds =
                (training.options.max_seconds - fit.report.seconds).max(0.0);
            rehearsals.push(fit);
        }

        let (noise, best_epoch) = lessons(&rehearsals);
        let shape = self.shape()?;
        let has_classes = shape.loss().facts().takes.domain().is_none();
        let noise = noise.clamp(if has_classes { LEAST_NOISE_OF_CLASSES } else { 0.0 }, 1.0);
        let epochs = Some((PATIENCE * best_epoch).clamp(FEWEST_EPOCHS, MOST_EPOCHS));
        let max_seconds = training.options.max_seconds;
        training.options = Options { epochs, max_seconds, ..self.options.clone() };
        training.network.prior_strength = PRIOR * noise * share_of_prior(shape.activation);
        if rows >= ROWS_TO_COMPARE {
            // It holds out the rows that the first rehearsal did.
            let trial = training.fit_as_it_is(place, group, observer)?;
            let last = trial.report.trace.last().and_then(|at| at.validation_loss);
            if last > rehearsals[0].report.best.map(|best| best.validation_loss) {
                let mut fit = rehearsals.remove(0);
                fit.report.status = Status::EarlyStop;
                fit.report.count_too(&trial.report);
                return Ok(fit);
            }
            rehearsals.push(trial);
        }
        (training.network.stopping, training.network.checkpoint) = (None, self.network.checkpoint);
        let mut fit = training.fit_as_it_is(place, group, observer)?;
        match fit.report.status {
            Status::MaxPasses => fit.report.status = Status::EarlyStop,
            // A run that was stopped before its first step has only a constant to show.
            status if fit.report.trace.len() == 1 => {
                fit = rehearsals.remove(0);
                fit.report.status = status;
            }
            _ => {}
        }
        rehearsals.iter().for_each(|rehearsal| fit.report.count_too(&rehearsal.report));
        Ok(fit)
    }

    fn fit_as_it_is(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let objective = &mut self.objective(place, group)?;
        let x = &mut self.start_point(objective)?;
        self.fit_step((objective, place), x, None, observer)
    }
}

/// The share of the best constant's loss that is left on held-out rows, and the mean of the best epochs.
fn lessons(rehearsals: &[Fit]) -> (f64, f64) {
    let best = || rehearsals.iter().filter_map(|fit| fit.report.best);
    let of_constant: f64 =
        rehearsals.iter().filter_map(|fit| fit.report.trace[0].validation_loss).sum();
    let left: f64 = best().map(|best| best.validation_loss).sum();
    let epochs: f64 = best().map(|best| best.epoch).sum();
    (if of_constant > 0.0 { left / of_constant } else { 1.0 }, epochs / rehearsals.len() as f64)
}

/// An activation that bends gently needs larger weights to draw the same curve.
fn share_of_prior(activation: Activation) -> f64 {
    match activation {
        Activation::Sigmoid => 0.1,
        Activation::Tanh => 0.4,
        Activation::Relu | Activation::Identity => 1.0,
    }
}
