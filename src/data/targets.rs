//! What rows are fitted to: classes or reals.

use std::sync::Arc;

use super::{Labels, limits};

#[derive(Clone, Debug)]
pub(crate) enum Targets {
    Classes(Labels),
    Reals(Arc<Vec<f64>>),
}

impl Targets {
    /// Reals have no labels and no classes.
    pub fn labels(&self) -> &Labels {
        static NONE: Labels = Labels::NONE;
        match self {
            Self::Classes(labels) => labels,
            Self::Reals(_) => &NONE,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Classes(labels) => labels.indices().len(),
            Self::Reals(reals) => reals.len(),
        }
    }
}

/// The reals that a loss takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Domain {
    #[default]
    Any,
    NotNegative,
    Positive,
}

impl Domain {
    #[inline(always)]
    pub fn has(self, target: f64) -> bool {
        let least = match self {
            Self::Any => -limits::TARGET,
            Self::NotNegative => 0.0,
            Self::Positive => f64::MIN_POSITIVE,
        };
        (least..=limits::TARGET).contains(&target)
    }

    /// What follows "the target is", for one that it does not have.
    pub fn explain(self, target: f64) -> String {
        match self {
            _ if !Self::Any.has(target) => {
                format!("{target:e}, but must be a number within ±{:e}", limits::TARGET)
            }
            Self::Positive => {
                format!("{target}, but this loss takes targets above 0; tweedie takes zeros too")
            }
            _ => format!("{target}, but this loss takes no target below 0"),
        }
    }
}
