//! Scenarios that boot Quod on real Xen. They run one at a time and share a host of each kind.

mod filesystems;
mod harness;

mod blkfront;
mod examples;
mod lab;
mod main_job;
mod pvscsi;
mod qed;
mod shell;
mod tool;

fn main() -> std::process::ExitCode {
    harness::main(&[
        examples::SCENARIOS,
        lab::SCENARIOS,
        filesystems::SCENARIOS,
        main_job::SCENARIOS,
        shell::SCENARIOS,
        qed::SCENARIOS,
        pvscsi::SCENARIOS,
        blkfront::SCENARIOS,
        tool::SCENARIOS,
        // One line for each file of scenarios.
    ])
}
