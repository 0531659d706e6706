//! Stops a run once the loss on held-out rows no longer falls, and keeps the point where it was least.

use serde::{Deserialize, Serialize};

use super::report::Status;
use crate::core::tuning::{EARLY_PATIENCE, LEAST_IMPROVEMENT};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct EarlyStopping {
    best: Option<Best>,
    /// The first held-out loss.
    first: Option<f64>,
    /// That at the last real improvement, and the work that had been done by then.
    mark: Option<(f64, f64)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Best {
    pub x: Vec<f64>,
    /// F there.
    pub value: f64,
    pub held_out_loss: f64,
}

impl EarlyStopping {
    pub fn is_best(&self, held_out_loss: f64) -> bool {
        self.best.as_ref().is_none_or(|best| held_out_loss < best.held_out_loss)
    }

    pub fn keep(&mut self, best: Best) {
        self.best = Some(best);
    }

    pub fn best(&self) -> Option<&Best> {
        self.best.as_ref()
    }

    /// Takes note of the loss after so many gradient evaluations, and says whether to stop.
    pub fn has_stalled(&mut self, held_out_loss: f64, work: f64) -> bool {
        let first = *self.first.get_or_insert(held_out_loss);
        let least = |loss: f64| f64::max(LEAST_IMPROVEMENT.0 * loss, LEAST_IMPROVEMENT.1 * first);
        match self.mark {
            Some((loss, _)) if held_out_loss < loss - least(loss) => {}
            Some((_, since)) => return work - since >= EARLY_PATIENCE,
            None => {}
        }
        self.mark = Some((held_out_loss, work));
        false
    }

    /// The best point if the run did not end on it, and the status that is true of the best point.
    pub fn conclude(self, last: &[f64], status: Status) -> (Option<Best>, Status) {
        match (self.best.filter(|best| best.x != last), status) {
            (Some(best), Status::Converged | Status::PrecisionLimit) => {
                (Some(best), Status::EarlyStop)
            }
            other => other,
        }
    }
}
