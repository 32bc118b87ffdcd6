//! Disks that come late, fail, die and go.

use std::time::Duration;

use quod_fs::{MkfsOptions, NewFileSystem};
use quod_storage::{Access, DiskState, Error};

use crate::faulty::{Fault, Faulty};
use crate::rig::{MIB, Rig, changes};

fn plug_in_after(rig: &Rig, seconds: f64, name: &'static str) {
    let (storage, disk) = (rig.storage.clone(), rig.ram(MIB));
    rig.after(seconds, async move { storage.attach(name, disk).unwrap() });
}

fn seconds(rig: &Rig) -> u64 {
    rig.runtime.now().as_nanos() / 1_000_000_000
}

#[test]
fn a_command_waits_for_its_own_disk_only() {
    let rig = Rig::new();
    rig.storage.scanning(true);
    rig.storage.announce("xvdb").unwrap();
    plug_in_after(&rig, 2.0, "xvda");
    rig.ok("flush xvda");
    assert_eq!(seconds(&rig), 2);

    rig.storage.scanning(false);
    rig.fails("flush xvdc", "disks present: xvda, xvdb");
    assert!(rig.ok("lsblk").ends_with("connecting\n"));
}

#[test]
fn wait_sees_a_new_disk_or_times_out_by_name() {
    let rig = Rig::new();
    plug_in_after(&rig, 5.0, "xvda");
    rig.fails("wait xvda 1.5", "xvda did not appear within 1.5s");
    rig.ok("wait xvda; wait xvda 0");
    assert_eq!(seconds(&rig), 5);
}

#[test]
fn a_failed_disk_shows_why_and_rebind_tries_it_again() {
    let rig = Rig::new();
    let retry = rig.storage.fail("xvda", "no answer").unwrap();
    drop(rig.storage.fail("xvdb", "hopeless").unwrap());
    for command in ["mount xvda /d", "wait xvda"] {
        rig.fails(command, "xvda failed to connect: no answer");
    }
    assert!(rig.ok("lsblk").contains("failed: no answer\n"));
    rig.fails("rebind xvdb", "hopeless");

    let (storage, disk) = (rig.storage.clone(), rig.ram(MIB));
    rig.runtime.spawn(async move {
        retry.requested().await;
        storage.attach("xvda", disk).unwrap();
    });
    rig.ok("rebind xvda; flush xvda");
}

#[test]
fn rebind_revives_a_dead_disk_under_a_mount() {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "xvda", rig.ram(4 * MIB));
    rig.ok("qed create xvda 2M; mkfs fat xvda.qed; mount xvda /d; write /d/a b; sync");
    disk.fault.set(Fault::Dead);
    rig.fails("sha256 xvda", "xvda: the backend died");
    assert_eq!(rig.ok("rebind xvda; write /d/c d; sync; cat /d/a"), "b\n");
}

#[test]
fn removing_a_disk_commits_all_that_rests_on_it() {
    for removed in ["xvda", "xvdb"] {
        let rig = Rig::new();
        let media = [rig.ram(4 * MIB), rig.ram(2 * MIB)];
        let top = Faulty::attach(&rig, "xvda", media[0].clone());
        Faulty::attach(&rig, "xvdb", media[1].clone());
        rig.ok("mkfs fat xvdb; qed create xvda 2M --backing xvdb; mount xvda /d; write /d/a kept");
        let file = rig.block_on(rig.storage.open("/d/a")).unwrap();

        rig.block_on(rig.storage.detach(removed)).unwrap();
        assert_eq!(top.unflushed.get(), 0);
        assert!(rig.block_on(file.write_at(0, b"late")).is_err());
        rig.fails("cat /d/a", "nothing is mounted");
        rig.fails(&format!("flush {removed}"), "there is no disk");

        Faulty::attach(&rig, removed, media[usize::from(removed == "xvdb")].clone());
        assert_eq!(rig.ok("mount xvda /d; cat /d/a"), "kept\n");
    }
}

#[test]
fn a_disk_may_go_at_any_moment_of_a_mount() {
    let (rig, [medium]) = Rig::with_disks([4]);
    rig.ok("qed create xvda 2M; mkfs fat xvda.qed; qed close xvda");
    for step in 0..40 {
        let disk = Faulty::attach(&rig, "sda", medium.clone());
        let storage = rig.storage.clone();
        let mount = rig
            .runtime
            .spawn(async move { storage.mount("sda", "/d", Access::Write).await });
        rig.block_on(rig.runtime.sleep(Duration::from_millis(5 * step)));
        rig.block_on(rig.storage.detach("sda")).unwrap();
        drop(rig.block_on(mount));
        assert!(rig.storage.mounts().is_empty(), "step {step}");
        assert_eq!(disk.unflushed.get(), 0, "step {step}");
    }
}

#[test]
fn sync_and_close_all_reach_every_medium_despite_a_dead_disk() {
    let rig = Rig::new();
    let [dead, raw, image] =
        ["sda", "sdb", "sdc"].map(|name| Faulty::attach(&rig, name, rig.ram(4 * MIB)));
    rig.ok("fill sda 0 1k 1; qed create sdc 2M; mkfs fat sdc.qed; mount sdc /d");
    dead.fault.set(Fault::Dead);
    let dirty = "fill sdb 0 1k 1; write /d/a b";

    rig.fails(&format!("{dirty}; sync"), "sda: the backend died");
    assert_eq!([raw.unflushed.get(), image.unflushed.get()], [0, 0]);

    rig.ok(dirty);
    let closed = rig.block_on(rig.storage.close_all());
    assert!(matches!(closed, Err(Error::Disk(name, _)) if name == "sda"));
    assert_eq!([raw.unflushed.get(), image.unflushed.get()], [0, 0]);
    assert!(rig.storage.disks().is_empty());
}

#[test]
fn a_slow_disk_does_not_hold_up_another() {
    let (rig, _) = Rig::with_disks([4]);
    let slow = Faulty::attach(&rig, "sda", rig.ram(MIB));
    slow.delay.set(Duration::from_secs(1000));
    let storage = rig.storage.clone();
    rig.runtime
        .spawn(async move { storage.mount("sda", "/slow", Access::Write).await });
    rig.ok("mkfs fat xvda; mount xvda /d; write /d/a b; umount /d");
    assert!(seconds(&rig) < 1000);
}

#[test]
fn disks_are_listed_in_their_natural_order() {
    let rig = Rig::new();
    for name in ["xvdaa", "xvdz", "sda"] {
        rig.storage.announce(name).unwrap();
    }
    let expected = ["sda", "xvdz", "xvdaa"].map(|name| (name.into(), DiskState::Connecting));
    assert_eq!(rig.storage.disks(), expected);
}

#[test]
fn sync_finishes_a_close_that_was_abandoned() {
    let rig = Rig::new();
    let medium = rig.ram(2 * MIB);
    let disk = Faulty::attach(&rig, "xvda", medium.clone());
    rig.ok("qed create xvda 1M; fill xvda.qed 0 1k 7");
    let close = rig.storage.close_image("xvda");
    assert!(
        rig.block_on(rig.runtime.timeout(Duration::from_millis(1), close))
            .is_err()
    );

    rig.block_on(rig.storage.sync()).unwrap();
    assert_eq!(disk.unflushed.get(), 0);
    let image = rig
        .block_on(quod_qed::Image::open(&medium, &Default::default()))
        .unwrap();
    assert_eq!(rig.read(image.disk(), 0, 1), [7]);
}

#[test]
fn a_failed_unmount_that_nobody_awaits_fails_the_next_sync_once() {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "xvda", rig.ram(2 * MIB));
    rig.ok("mkfs fat xvda; mount xvda /d; write /d/a b");
    disk.fault.set(Fault::Dead);
    let unmount = rig.storage.unmount("/d");
    let given_up = rig.block_on(rig.runtime.timeout(Duration::from_millis(1), unmount));
    assert!(given_up.is_err());

    rig.ok("sleep 1; rebind xvda");
    rig.fails("sync", "an earlier failure may have lost data: /d");
    rig.ok("sync");
}

#[test]
fn closing_waits_for_a_filesystem_that_is_being_made() {
    let rig = Rig::new();
    let medium = rig.ram(16 * MIB);
    let disk = Faulty::attach(&rig, "xvda", medium.clone());
    let ext4 = MkfsOptions::new(NewFileSystem::Ext4);
    let make = rig.storage.mkfs("xvda", &ext4);
    let given_up = rig.block_on(rig.runtime.timeout(Duration::from_millis(5), make));
    assert!(given_up.is_err());

    rig.block_on(rig.storage.close_all()).unwrap();
    let written = changes(&medium);
    rig.block_on(rig.runtime.sleep(Duration::from_secs(60)));
    assert_eq!((changes(&medium), disk.unflushed.get()), (written, 0));
    Faulty::attach(&rig, "xvda", medium);
    rig.ok("mount xvda /d");
}

#[test]
fn a_failed_close_of_everything_that_nobody_awaits_fails_the_next_sync() {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "xvda", rig.ram(MIB));
    rig.ok("fill xvda 0 1k 1");
    disk.fault.set(Fault::Dead);
    let close = rig.storage.close_all();
    let given_up = rig.block_on(rig.runtime.timeout(Duration::from_millis(1), close));
    assert!(given_up.is_err());
    rig.fails(
        "sleep 1; sync",
        "an earlier failure may have lost data: xvda",
    );
}
