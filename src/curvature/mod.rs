//! Models of the Hessian, one file each. They serve as the matrix of a Newton step, or as a
//! [`Metric`] that preconditions CG.

mod cholesky;
mod costs;
pub(crate) mod diagonal;
pub(crate) mod full;
mod kronecker;
mod metric;
mod per_class;
mod secants;
pub(crate) mod thinning;

pub(crate) use cholesky::Cholesky;
pub(crate) use costs::Costs;
pub(crate) use kronecker::Kronecker;
pub(crate) use metric::{Identity, Metric};
pub(crate) use secants::Secants;
