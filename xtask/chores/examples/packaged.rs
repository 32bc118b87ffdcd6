//! The `quod` command as `cargo xtask package` builds it, with the stock kernel inside.

fn main() -> std::process::ExitCode {
    #[cfg(packaged)]
    quod_xtask::xl::embed_stock_kernel(include_bytes!(env!("QUOD_STOCK_KERNEL")));
    quod_xtask::main()
}
