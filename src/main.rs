//! The `astr` command.

fn main() -> std::process::ExitCode {
    astr::cli::main()
}
