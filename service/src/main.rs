//! The `chronoloc` program.

fn main() {}
