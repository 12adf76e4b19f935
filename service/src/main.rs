//! The `chronoloc` program.

/// It takes memory in huge pages. With the system's allocator, a third of a `solve` is page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    chronoloc::main()
}
