//! The `astr` command.

fn main() {}
