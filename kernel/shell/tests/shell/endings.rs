//! However the shell ends, the last close fails if accepted writes were ever lost.

use std::rc::Rc;

use quod_shell::Exit;
use quod_storage::Access;

use crate::faulty::{Fault, Faulty};
use crate::rig::{MIB, Rig};

/// Commands that leave writes unsynced, and those that learn of the loss once the disk has died.
const LOSSES: [(&str, &str); 6] = [
    ("mkfs fat sda; mount sda /d; write /d/a b", "umount /d"),
    ("mkfs ext4 sda; mount sda /d; write /d/a b", "umount /d"),
    ("mkfs fat sda; mount sda /d; write /d/a b", "sync"),
    ("mkfs ext4 sda; mount sda /d; write /d/a b", "sync"),
    ("qed create sda 1M; fill sda.qed 0 1k 1", "qed close sda"),
    ("fill sda 0 1k 1", "flush sda"),
];

fn machine() -> (Rig, Rc<Faulty>) {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "sda", rig.ram(16 * MIB));
    (rig, disk)
}

/// A machine whose user has been told of a loss, and has mended the disk.
fn after_a_loss((write, learn): (&str, &str)) -> Rig {
    let (rig, disk) = machine();
    rig.ok(write);
    disk.fault.set(Fault::Dead);
    rig.fails(learn, "the backend died");
    rig.ok("rebind sda; try flush sda; try umount /d; sync");
    rig
}

#[test]
fn a_loss_that_was_reported_still_fails_the_end() {
    for loss in LOSSES {
        for keys in ["poweroff\r", "exit\r", "reboot\r", "\x04", ""] {
            let rig = after_a_loss(loss);
            rig.console.type_keys(keys);
            let stopper = rig.shell.stopper();
            rig.after(1.0, async move { stopper.stop() });
            assert_ne!(rig.run(None, None).0, Exit::Failure);
            // A program that closes everything itself cannot hide the loss from the kernel.
            for _ in 0..2 {
                let error = rig.block_on(rig.storage.close_all()).unwrap_err();
                let expected = "not everything that was written is durable";
                assert!(error.to_string().starts_with(expected), "{loss:?}: {error}");
            }
        }
    }
}

#[test]
fn a_loss_on_a_disk_that_has_gone_fails_the_end() {
    let rig = after_a_loss(LOSSES[5]);
    rig.block_on(rig.storage.detach("sda")).unwrap();
    let error = rig.block_on(rig.storage.close_all()).unwrap_err();
    assert!(error.to_string().contains("failure: sda: "), "{error}");
}

#[test]
fn a_program_that_has_made_good_a_loss_can_end_well() {
    for loss in LOSSES {
        let rig = after_a_loss(loss);
        rig.storage.forget_lost_writes();
        rig.block_on(rig.storage.close_all()).unwrap();
    }
}

#[test]
fn a_failure_that_lost_nothing_does_not_fail_the_end() {
    let (rig, disk) = machine();
    rig.ok("fill sda 0 1k 1; sync");
    disk.fault.set(Fault::Dead);
    rig.ok("try fill sda 0 1k 2; try sha256 sda; try sync; rebind sda");
    rig.block_on(rig.storage.close_all()).unwrap();
}

#[test]
fn ctrl_d_leaves_only_on_an_empty_line() {
    let rig = Rig::new();
    rig.console
        .type_keys("echo ab\x02\x04\x04\r\x04echo late\r");
    let (exit, output) = rig.run(None, None);
    assert_eq!(exit, Exit::Success);
    assert!(
        output.contains("\na\n") && !output.contains("late"),
        "{output}"
    );
}

#[test]
fn a_driver_that_a_program_has_stacked_is_closed_before_the_disk_under_it() {
    let (rig, [medium]) = Rig::with_disks([8]);
    rig.ok("qed create xvda 4M");
    let below = rig.block_on(rig.storage.open_device("xvda.qed", Access::Write));
    Faulty::attach(&rig, "own", below.unwrap().disk().clone());
    rig.ok("mkfs fat own; mount own /d; write /d/note kept");
    rig.block_on(rig.storage.close_all()).unwrap();
    rig.storage.attach("xvda", medium).unwrap();
    assert!(rig.ok("mount xvda /d; cat /d/note").starts_with("kept"));
}
