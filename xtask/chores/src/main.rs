//! `cargo xtask`: the `quod` command, and the chores of Quod's own checkout.

mod bench;
mod check_install;
mod fuzz;
mod migrate;
mod package;
mod semver;
mod soak;
mod test;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
enum Chore {
    /// Run Quod's tests: on this machine, then on Xen
    Test(test::Args),
    /// Measure Quod beside Linux
    Bench(bench::Args),
    /// Run verified I/O under hot plug, migration and I/O errors
    Soak(soak::Args),
    /// Migrate a guest under verified load between two hosts that share its disk over NBD
    Migrate(migrate::Args),
    /// Fuzz Quod's parsers and state machines
    Fuzz(fuzz::Args),
    /// Write a static `quod` with the stock kernel inside, a .deb, a manual and completions
    Package(package::Args),
    /// Install the `quod` command from git and from packages, and try each
    CheckInstall(check_install::Args),
    /// Check that the API of a release still stands, with cargo-semver-checks
    Semver(semver::Args),
}

fn main() -> ExitCode {
    quod_xtask::main_with(|chore| match chore {
        Chore::Test(args) => test::main(args),
        Chore::Bench(args) => bench::main(args),
        Chore::Soak(args) => soak::main(args),
        Chore::Migrate(args) => migrate::main(args),
        Chore::Fuzz(args) => fuzz::main(args),
        Chore::Package(args) => package::main(args),
        Chore::CheckInstall(args) => check_install::main(args),
        Chore::Semver(args) => semver::main(args),
    })
}
