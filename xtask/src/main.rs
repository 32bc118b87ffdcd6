//! The `quod` command.

fn main() -> std::process::ExitCode {
    quod_xtask::main()
}
