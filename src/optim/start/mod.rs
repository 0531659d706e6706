//! Head starts: ways to get near the optimum of a convex problem at once, in place of samples.
//! Algorithm 1 takes the result as a candidate like any other, and Newton's method does the rest.

pub(super) mod continuation;
pub(super) mod dual_sweeps;
pub(super) mod row_space;
