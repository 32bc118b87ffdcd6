//! The kernel by itself: its protections, its memory, its clocks and its size.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use quod_tests::Run;
use quod_xtask::build;
use quod_xtask::lab::{Config, Disk, Ending, Shell};
use serde_json::Value;

use crate::harness::{Lab, scenarios};
use crate::tool::quod;

scenarios![
    Xen: [
        the_stock_kernel_is_small,
        faults_name_their_cause,
        all_memory_is_usable_and_none_is_writable_code,
        too_little_memory_is_a_clear_message,
        a_misspelt_option_stops_the_boot,
        a_main_that_is_shut_down_half_way_does_not_exit_0,
        an_upcall_just_before_a_halt_does_not_power_off,
        an_idle_guest_sleeps,
        a_guest_polls_only_on_a_processor_of_its_own,
    ],
    QemuXen: [
        all_memory_is_usable_and_none_is_writable_code,
        an_idle_guest_sleeps,
        a_serial_port_stands_in_for_the_console,
    ],
];

/// A guest that takes the `steps` of the `faults` example.
pub fn faults(lab: &Lab, steps: &str) -> Result<Config> {
    let kernel = lab.kernel(&build::Args {
        example: Some("faults".into()),
        features: Some("fat".into()),
        no_default_features: true,
    })?;
    Ok(Config::new(kernel).memory(8).commands(steps))
}

fn the_stock_kernel_is_small(lab: &Lab) -> Result<()> {
    let (_, size) = lab.kernel_and_size(&build::Args::default())?;
    assert!(size <= 2560 << 10, "the kernel has {size} bytes");
    Ok(())
}

fn faults_name_their_cause(lab: &Lab) -> Result<()> {
    for (step, cause) in [
        ("panic", "panic at kernel/examples/faults.rs:"),
        ("overflow-stack", "stack overflow into the guard page"),
        ("write-code", "write to read-only address"),
        ("write-null", "write to unmapped address 0x0 "),
        ("run-heap", "jump to non-executable address"),
        ("invalid-opcode", "invalid opcode at 0x"),
    ] {
        let outcome = lab.run(&faults(lab, step)?)?;
        outcome.shows(cause)?;
        // Each backtrace leads to the line of its step, or shows the recursion.
        let source = include_str!("../../../kernel/examples/faults.rs");
        let line = match step {
            "run-heap" => "asm!(\"call".to_owned(),
            "overflow-stack" => "recurse(depth + 1)".to_owned(),
            _ => format!("{step:?} =>"),
        };
        let number = 1 + source
            .lines()
            .position(|text| text.contains(&line))
            .unwrap();
        let frames = quod(&["backtrace"]).arg(&outcome.log).run();
        assert!(
            frames.contains(&format!("faults.rs:{number}\n")),
            "{frames}"
        );
        assert_eq!(
            (outcome.ending, outcome.status),
            (Ending::Crash, None),
            "{step}"
        );
    }
    Ok(())
}

fn all_memory_is_usable_and_none_is_writable_code(lab: &Lab) -> Result<()> {
    // The hole below 4 GiB pushes part of this above it.
    const MIB: u64 = 4096;
    let config = faults(lab, "fill-memory audit wall-clock")?.memory(MIB);
    let outcome = lab.run(&config)?.success()?;
    assert!(outcome.value::<u64>("mib-filled")? >= MIB - 8);
    assert!(outcome.value::<u64>("mib-above-4-gib")? >= 32);
    assert!(outcome.value::<u64>("executable-pages")? > 0);
    assert_eq!(outcome.value::<u64>("writable-executable-pages")?, 0);

    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    assert!(outcome.value::<u64>("seconds-since-1970")?.abs_diff(now) < 120);
    Ok(())
}

fn too_little_memory_is_a_clear_message(lab: &Lab) -> Result<()> {
    lab.run(&lab.quod()?.memory(4))?
        .failure("too little memory")?;
    let exhausted = lab.run(&faults(lab, "exhaust-memory")?)?;
    exhausted
        .shows("error: out of memory")?
        .shows("raise `memory`")?;
    Ok(())
}

fn an_upcall_just_before_a_halt_does_not_power_off(lab: &Lab) -> Result<()> {
    let outcome = lab.run(&faults(lab, "upcall-before-halt")?)?;
    outcome.success()?.shows("survived the upcall")?;
    Ok(())
}

fn an_idle_guest_sleeps(lab: &Lab) -> Result<()> {
    // The first sleeps let the timers of the boot run out, and the console catch up.
    let commands =
        "mkfs fat xvda; mount xvda /d; sleep 2; counters; sleep 1; counters; sleep 5; counters";
    let config = lab.quod()?.disk(Disk::blkback(&lab.blank(8 << 20)?));
    let outcome = lab.run(&config.commands(commands))?.success()?;
    let during_last_sleep = |key| -> Result<u64> {
        let values = outcome.values(key);
        Ok(values[2].parse::<u64>()? - values[1].parse::<u64>()?)
    };
    // The timer ends the sleep. The console may acknowledge the output before it, and a time-out
    // that was set during the boot may still go off.
    assert!((1..=3).contains(&during_last_sleep("wakeups")?));
    assert!(during_last_sleep("hypercalls")? <= 3);
    assert!(during_last_sleep("uptime-us")? >= 5_000_000);
    Ok(())
}

/// A response that was polled for takes no interrupt. These polls are so long that few run out, so
/// the guest halts for most responses only if it has noticed dom0 on its processor.
fn a_guest_polls_only_on_a_processor_of_its_own(lab: &Lab) -> Result<()> {
    const DOM0_PROCESSOR: u32 = 0;
    // Far more than the waits that pass before the guest notices a move.
    const LOAD: &str = "bench xvda rw=read bs=512 size=2M once=1";
    let config = (lab.quod()?.options("poll=100000")).disk(Disk::blkback(&lab.blank(2 << 20)?));
    let mut shell = Shell::of_quod(lab.start(&config)?)?;
    // The Intel host has only the processor that dom0 is on.
    let processors: &[u32] = if lab.is_intel() { &[0] } else { &[1, 0, 1] };
    for &processor in processors {
        let guest = shell.guest.domid();
        lab.sh(&format!("xl vcpu-pin {guest} 0 {processor}"))?;
        let output = shell.ask(LOAD)?;
        let report = output.lines().find_map(|line| line.parse::<Value>().ok());
        let interrupts = report.and_then(|report| report["interrupts_per_request"].as_f64());
        let halts = interrupts.context("the load gave no report")? > 0.5;
        assert_eq!(halts, processor == DOM0_PROCESSOR, "{processor}: {output}");
    }
    Ok(())
}

fn a_misspelt_option_stops_the_boot(lab: &Lab) -> Result<()> {
    let misspelt = lab.quod()?.options("persistant=0").commands("echo ran");
    lab.run(&misspelt)?.failure("\"persistant\"").map(drop)
}

fn a_main_that_is_shut_down_half_way_does_not_exit_0(lab: &Lab) -> Result<()> {
    let mut guest = lab.start(&faults(lab, "wall-clock linger")?)?;
    guest.wait_for("seconds-since-1970")?;
    guest.xl("shutdown")?;
    guest
        .wait()?
        .failure("before `main` had finished")
        .map(drop)
}

fn a_serial_port_stands_in_for_the_console(lab: &Lab) -> Result<()> {
    let kernel = lab.upload(lab.kernel(&build::Args::default())?)?;
    let log = lab.new_path();
    let console = lab.sh(&format!(
        ": >{log}
         {{ until grep -q 'quod> ' {log}; do sleep 0.5; done; printf 'echo \"ty\"ped; poweroff\\r'; }} |
         qemu-system-x86_64 -nodefaults -display none -no-reboot -m 32 -cpu host \
           -accel kvm,xen-version=0x40011,kernel-irqchip=split -serial stdio -kernel {kernel} >{log}
         tr -d '\\r' <{log}"
    ))?;
    assert!(console.contains("\ntyped\nquod: exit 0"), "{console}");
    Ok(())
}
