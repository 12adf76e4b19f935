//! The `chronoloc-bridge` program.

fn main() -> std::process::ExitCode {
    chronoloc_bridge::main()
}
