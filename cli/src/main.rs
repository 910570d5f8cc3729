//! The `sk-soft` command.

fn main() {}
