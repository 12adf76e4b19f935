//! The `chronoloc-relay` program.

fn main() -> std::process::ExitCode {
    chronoloc_relay::main()
}
