//! Tests through the public interface: the library and the `astr` command.

mod bounds;
mod cards;
mod certificate;
mod checkpoints;
mod command;
mod fitting;
mod given;
mod groups;
mod liblinear;
mod misreads;
mod model;
#[cfg(feature = "mpi")]
mod mpi;
mod network_losses;
mod networks;
mod numbers;
mod real_data;
mod reductions;
mod regression;
mod released;
mod routes;
mod showing;
mod sparsity;
mod summary;
mod support;
mod tables;
