//! The `quod` tool, which is also `cargo xtask`.

fn main() -> std::process::ExitCode {
    quod_xtask::main()
}
