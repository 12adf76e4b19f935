//! The `chronoloc` program.

fn main() -> std::process::ExitCode {
    chronoloc::main()
}
