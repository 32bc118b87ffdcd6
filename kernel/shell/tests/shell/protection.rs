//! One user cannot damage another's data, and looking changes nothing.

use std::time::Duration;

use quod_storage::{Access, Error};

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig, changes};

const DESTRUCTIVE: [&str; 10] = [
    "fill @ 0 512 1",
    "zero @ 0 512",
    "discard @ 0 512",
    "format @",
    "mkfs fat @",
    "qed create @ 1M",
    "cp xvdc @",
    "bench @ rw=write",
    "selftest @ --destroy",
    "mount @ /again",
];

#[test]
fn nothing_under_a_mount_can_be_overwritten() {
    for access in ["", "--ro"] {
        let (rig, disks) = Rig::with_disks([4, 4, 1]);
        rig.ok("mkfs fat xvdb; qed create xvda 4M --backing xvdb");
        rig.ok(&format!("mount xvda /d {access}"));
        let before = disks.each_ref().map(changes);
        for device in ["xvda", "xvda.qed", "xvdb"] {
            for command in DESTRUCTIVE {
                rig.fails(&command.replace('@', device), "mounted on /d");
            }
        }
        for command in ["qed close xvda", "qed open xvda", "qed check xvda --repair"] {
            rig.fails(command, "mounted on /d");
        }
        rig.fails("mount xvda /again --ro", "mounted on /d");
        rig.fails("mount xvdc /d", "/d is a mount point");
        assert_eq!(disks.each_ref().map(changes), before);
        rig.ok("sha256 xvda.qed 0 1k; flush xvda; qed check xvda; umount /d; format xvda");
    }
}

#[test]
fn an_image_opened_by_hand_holds_its_disks_until_it_is_closed() {
    let (rig, _) = Rig::with_disks([2, 1]);
    rig.ok("qed create xvda 1M --backing xvdb; qed open xvda --ro");
    rig.fails(
        "fill xvda 0 1 1",
        "it holds xvda.qed, open until `qed close`",
    );
    rig.fails("fill xvdb 0 1 1", "it backs xvda.qed");
    rig.fails("fill xvda.qed 0 1 1", "xvda.qed is read-only");
    rig.fails("qed resize xvda 2M", "xvda.qed is read-only");
    rig.ok("qed close xvda; fill xvdb 0 1 1; fill xvda.qed 0 1 1; qed resize xvda 2M");
    assert!(rig.ok("inspect xvda.qed").contains("\nsize: 2097152\n"));
}

#[test]
fn an_idle_image_is_committed_before_it_gives_way() {
    let (rig, _) = Rig::with_disks([2, 2]);
    rig.ok("qed create xvda 1M; fill xvda.qed 0 1k 9; fill xvdb 0 1k 9");
    rig.ok("fill xvda 2047k 1k 0");
    assert_eq!(rig.hash("xvda.qed 0 1k"), rig.hash("xvdb 0 1k"));
}

#[test]
fn commands_that_only_look_write_nothing() {
    for kind in ["fat", "ext4"] {
        let (rig, [disk]) = Rig::with_disks([16]);
        rig.ok(&format!(
            "qed create xvda 8M; mkfs {kind} xvda.qed; mount xvda /d; write /d/a b"
        ));
        rig.block_on(rig.storage.close_all()).unwrap();
        rig.storage.attach("xvda", disk.clone()).unwrap();
        // NEED_CHECK and an autoclear bit, both of which opening for writing would clear.
        rig.write(&disk, 16, &[2]);
        rig.write(&disk, 32, &[1]);
        disk.take_stats();
        rig.ok("lsblk; inspect xvda.qed; stats xvda.qed; sha256 xvda.qed 0 4k; qed check xvda");
        rig.ok("wait xvda.qed; rebind xvda.qed; bench xvda.qed rw=randread runtime=0.01");
        rig.ok("mount xvda /d --ro; ls /d; cat /d/a; df; sync");
        rig.block_on(rig.storage.close_all()).unwrap();
        assert_eq!((changes(&disk), disk.stats().flush.count), (0, 0));
    }
}

#[test]
fn a_device_has_one_writer_until_its_handle_is_dropped() {
    let (rig, _) = Rig::with_disks([1]);
    let open = |access| rig.block_on(rig.storage.open_device("xvda", access));
    let writer = open(Access::Write).unwrap();
    assert!(matches!(open(Access::Write), Err(Error::InUse { .. })));
    open(Access::Read).unwrap();
    drop(writer);
    open(Access::Write).unwrap();
}

#[test]
fn of_two_tasks_that_mount_one_disk_one_wins() {
    let (rig, _) = Rig::with_disks([4]);
    rig.ok("qed create xvda 2M; mkfs fat xvda.qed; qed close xvda");
    let tasks = ["/a", "/b"].map(|directory| {
        let storage = rig.storage.clone();
        rig.runtime
            .spawn(async move { storage.mount("xvda", directory, Access::Write).await })
    });
    let outcomes = tasks.map(|task| rig.block_on(task).map(drop));
    assert!(
        matches!(outcomes, [Ok(()), Err(Error::InUse { .. })]),
        "{outcomes:?}"
    );
}

#[test]
fn a_refused_writer_leaves_an_image_s_header_alone() {
    let (rig, [disk]) = Rig::with_disks([4]);
    rig.ok("qed create xvda 2M; fill xvda.qed 0 1 0; qed close xvda");
    rig.write(&disk, 32, &[1]);
    rig.fails("mount xvda /d", "no filesystem");
    rig.fails("selftest xvda.qed", "--destroy");
    assert_eq!(rig.read(&disk, 32, 1), [1]);
}

#[test]
fn work_that_outlives_a_ctrl_c_keeps_its_device() {
    let rig = Rig::new();
    let disk = Faulty::attach(&rig, "sda", rig.ram(8 * MIB));
    disk.delay.set(Duration::from_secs(1));
    let session = |keys: &str, seconds| {
        rig.console.type_keys(keys);
        rig.type_after(
            seconds,
            "\x03fill sda 8191k 1 1\rsleep 999; mount; poweroff\r",
        );
        rig.run(None, None).1
    };
    let output = session("mkfs ext4 sda\r", 0.5);
    assert!(
        output.contains("still being given a new filesystem"),
        "{output}"
    );
    // Later and later, until the mount wins the race.
    let outputs = (0..).map(|step| session("mount sda /d\r", f64::from(step) + 0.5));
    let interrupted = outputs.take_while(|output| output.contains("interrupted"));
    let mounted = Vec::from_iter(interrupted.map(|output| output.contains("(ext4")));
    assert!(mounted.len() > 3 && !mounted.contains(&true), "{mounted:?}");
    assert_eq!(rig.ok("write /d/a b; cat /d/a"), "b\n");
}
