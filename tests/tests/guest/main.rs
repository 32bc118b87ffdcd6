//! Scenarios that boot Quod on real Xen. They run one at a time and share a host of each kind.

mod harness;

mod lab;
mod main_job;

fn main() -> std::process::ExitCode {
    harness::main(&[
        lab::SCENARIOS,
        main_job::SCENARIOS,
        // One line for each file of scenarios.
    ])
}
