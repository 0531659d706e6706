//! The third stage: every guess about where a table's rows are, and how they are cut.

mod delimiter;
pub mod footer;
mod header;
pub mod summaries;
pub mod survey;
