//! What is known of the gap at a point.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a gap rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum GapKind {
    /// A duality gap, which bounds the distance to the minimum.
    Proved,
    /// A guess from the curvature that the method has seen. The true gap may be larger.
    Estimated,
}

impl fmt::Display for GapKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Proved => "proved",
            Self::Estimated => "estimated",
        })
    }
}

pub(crate) enum Evidence {
    Gap(Gap),
    /// The arithmetic cannot tell some direction from a flat one.
    Unresolved,
}

/// A bound on F − F\*, or an estimate of it, with its allowances.
#[derive(Clone, Copy)]
pub(crate) struct Gap {
    /// What it would be without rounding. It is infinite if there is none here.
    pub exact: f64,
    /// For the rounding errors of the arithmetic.
    pub arithmetic: f64,
    /// For the difference between the kernels' features and those that were given.
    pub storage: f64,
    pub kind: GapKind,
    /// Whether it also shows that no column depends on the others.
    pub has_full_rank: bool,
}

impl Evidence {
    pub const NONE: Self = Self::Gap(Gap::proved(f64::INFINITY, [0.0; 2]));

    pub const fn estimated(gap: f64) -> Self {
        Self::Gap(Gap { kind: GapKind::Estimated, ..Gap::proved(gap, [0.0; 2]) })
    }
}

impl Gap {
    pub const fn proved(exact: f64, [arithmetic, storage]: [f64; 2]) -> Self {
        Self { exact, arithmetic, storage, kind: GapKind::Proved, has_full_rank: false }
    }

    /// The allowance for the features as they were given, or else for those that are stored.
    pub fn allowance(&self, as_given: bool) -> f64 {
        self.arithmetic + if as_given { self.storage } else { 0.0 }
    }

    /// The gap is a square of the gradient, so the allowance for an error in it adds to its root.
    pub fn bound(&self, as_given: bool) -> f64 {
        match self.allowance(as_given) {
            0.0 => self.exact,
            allowance => (self.exact.sqrt() + allowance.sqrt()).powi(2),
        }
    }
}
