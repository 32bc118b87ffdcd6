//! Scenarios that boot Quod on real Xen. They run one at a time and share a host of each kind.

mod harness;

mod lab;
mod main_job;
mod tool;

fn main() -> std::process::ExitCode {
    harness::main(&[
        lab::SCENARIOS,
        main_job::SCENARIOS,
        tool::SCENARIOS,
        // One line for each file of scenarios.
    ])
}
