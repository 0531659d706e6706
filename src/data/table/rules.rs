//! What a caller tells the encoder.

use serde::{Deserialize, Serialize};

use super::encoding::Role;
use super::notation::Hint;

/// Which factors have no feature for their first level.
///
/// The features of a factor add up to 1 in every row, as an intercept does. A penalty picks one of
/// the many fits that are then equally good; without one, a level must go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Baseline {
    /// Every level has a feature. This suits a fit with a penalty.
    #[default]
    None,
    /// Every factor leaves out its first level, as in R. This suits a fit without a penalty.
    Each,
    /// The first factor keeps all its levels, in place of the intercept that the fit lacks.
    AllButFirst,
}

impl Baseline {
    /// The choice that suits a fit.
    pub fn for_fit(penalised: bool, intercept: bool) -> Self {
        match (penalised, intercept) {
            (true, _) => Self::None,
            (false, true) => Self::Each,
            (false, false) => Self::AllButFirst,
        }
    }
}

/// What is done about a gap among the features.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gaps {
    #[default]
    Impute,
    Drop,
    Refuse,
}

/// Who is told of a fault, and so which remedies can be offered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Caller {
    /// Someone who reads a training file, with all the flags for that.
    #[default]
    Training,
    /// Someone who reads a file for a model, whose columns are settled.
    Predicting,
    Python,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rules {
    /// Whether the table has a header.
    pub named: bool,
    pub gaps: Gaps,
    pub exact_text: bool,
    /// Whether the matrix keeps its numbers in double precision too.
    pub doubles: bool,
    pub baseline: Baseline,
    pub mark: Hint,
    pub caller: Caller,
}

/// A column as the caller knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heading {
    /// Empty if it has none.
    pub name: String,
    pub wish: Wish,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Wish {
    /// The cells decide.
    Any,
    /// The cells decide, but the column is not left out.
    Keep,
    Factor,
    /// It gives no features, for this reason.
    Settled(Role),
}
