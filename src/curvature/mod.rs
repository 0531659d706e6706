//! Models of the Hessian, one file each. They serve as the matrix of a Newton step, or as a
//! [`Metric`] that preconditions CG.

pub(crate) mod choice;
mod cholesky;
mod costs;
pub(crate) mod diagonal;
pub(crate) mod full;
mod heavy_columns;
mod heavy_rows;
mod hessian;
mod kronecker;
mod metric;
mod per_class;
mod resolved;
mod row_set;
pub(crate) mod row_space;
mod secants;
#[cfg(test)]
mod tests;
pub(crate) mod thinning;
mod whitening;

pub(crate) use choice::Preconditioners;
pub(crate) use cholesky::Cholesky;
pub(crate) use costs::Costs;
pub(crate) use hessian::Hessian;
pub(crate) use kronecker::Kronecker;
pub(crate) use metric::{Identity, Metric};
pub(crate) use resolved::{Flat, Resolved};
pub(crate) use secants::Secants;
pub(crate) use whitening::Standard;
