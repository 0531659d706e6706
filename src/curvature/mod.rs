//! Models of the Hessian, one file each. They serve as the matrix of a Newton step, or as a
//! [`Metric`] that preconditions CG.

pub(crate) mod choice;
mod cholesky;
mod costs;
pub(crate) mod diagonal;
mod heavy_columns;
mod heavy_rows;
pub(crate) mod hessian;
mod metric;
mod per_class;
mod resolved;
mod row_set;
mod secants;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod thinning;

pub(crate) use choice::Preconditioners;
pub(crate) use cholesky::Cholesky;
pub(crate) use costs::Costs;
pub(crate) use hessian::Hessian;
pub(crate) use metric::{Identity, Metric};
pub(crate) use resolved::{Flat, Resolved};
pub(crate) use row_set::RowSet;
pub(crate) use secants::Secants;
