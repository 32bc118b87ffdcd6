//! Scenarios that boot Quod on real Xen. They run one at a time and share a host of each kind.

mod filesystems;
mod harness;

mod blkfront;
mod examples;
mod formats;
mod hosts;
mod images;
mod kernel;
mod lab;
mod lifecycle;
mod linux;
mod main_job;
mod pvscsi;
mod qed;
mod readme;
mod released;
mod serve;
mod shell;
mod tool;
mod trees;
mod volumes;
mod xl;

fn main() -> std::process::ExitCode {
    harness::main(&[
        examples::SCENARIOS,
        kernel::SCENARIOS,
        hosts::SCENARIOS,
        lab::SCENARIOS,
        lifecycle::SCENARIOS,
        filesystems::SCENARIOS,
        formats::iso9660::SCENARIOS,
        formats::xfs::SCENARIOS,
        linux::SCENARIOS,
        main_job::SCENARIOS,
        shell::SCENARIOS,
        qed::SCENARIOS,
        images::SCENARIOS,
        std::env::var_os("QUOD_CONVERT").map_or(&[], |_| images::long::SCENARIOS),
        pvscsi::SCENARIOS,
        blkfront::SCENARIOS,
        tool::SCENARIOS,
        trees::SCENARIOS,
        volumes::SCENARIOS,
        readme::SCENARIOS,
        released::SCENARIOS,
        xl::SCENARIOS,
        xl::longer_scenarios(),
        serve::SCENARIOS,
        std::env::var_os("QUOD_SERVE").map_or(&[], |_| serve::long::SCENARIOS),
        // One line for each file of scenarios.
    ])
}
