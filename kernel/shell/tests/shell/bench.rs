//! `bench` measures what it says, and `verify=1` catches what it should.

use serde_json::Value;

use crate::faulty::{Fault, Faulty};
use crate::rig::{MIB, Rig};

fn results(rig: &Rig, command: &str) -> Vec<Value> {
    rig.ok(command)
        .lines()
        .map(|line| line.parse().unwrap())
        .collect()
}

#[test]
fn the_figures_agree_with_the_disk() {
    let rig = Rig::new();
    let medium = rig.ram(MIB);
    let disk = Faulty::attach(&rig, "xvda", medium.clone());
    let result = &results(&rig, "bench xvda rw=randread bs=8k iodepth=7 runtime=1")[0];
    let figure = |key: &str| result[key].as_f64().unwrap();
    assert_eq!(disk.most_in_flight.get(), 7);
    assert_eq!(result["requests"], medium.stats().read.count);
    assert_eq!(result["bytes"], medium.stats().read.bytes);
    assert!((1.0..1.1).contains(&figure("seconds")));
    assert!((figure("iops") * figure("seconds") / figure("requests") - 1.0).abs() < 0.01);
    assert!((figure("iops") / 128.0 - figure("mib_per_s")).abs() < 0.01);
}

#[test]
fn a_request_costs_no_allocation_and_no_copy() {
    let (rig, _) = Rig::with_disks([1, 2]);
    rig.ok("fill xvda 0 1M 1; qed create xvdb 1M; fill xvdb.qed 0 1M 1");
    for load in [
        "xvda rw=randwrite",
        "xvdb.qed rw=randread",
        "xvdb.qed rw=write",
    ] {
        let result = &results(&rig, &format!("bench {load} bs=4k iodepth=8 runtime=0.05"))[0];
        assert!(result["requests"].as_u64().unwrap() > 100);
        assert_eq!(result["heap_allocations_per_request"], 0.0, "{load}");
        assert_eq!(result["bytes_copied_per_request"], 0.0, "{load}");
    }
}

#[test]
fn once_writes_each_block_of_its_range_once_and_flushes() {
    let (rig, disks) = Rig::with_disks([1, 1]);
    let command = "bench xvda xvdb rw=randwrite bs=4k iodepth=4 once=1 offset=8k size=240k";
    let devices = Vec::from_iter(results(&rig, command).iter().map(|r| r["device"].clone()));
    assert_eq!(devices, ["xvda", "xvdb"]);
    for disk in disks {
        assert_eq!(
            (disk.stats().write.count, disk.stats().flush.count),
            (60, 1)
        );
        let content = rig.read(&disk, 0, 256 << 10);
        let written = content.iter().map(|&byte| byte != 0);
        assert!(written.eq((0..256 << 10).map(|at| (8 << 10..248 << 10).contains(&at))));
    }
}

#[test]
fn step_spreads_the_blocks() {
    let (rig, [disk]) = Rig::with_disks([1]);
    rig.ok("bench xvda rw=randwrite bs=4k step=64k once=1 size=196k");
    let content = rig.read(&disk, 0, 512 << 10);
    let expected = (0..512 << 10).map(|at| at < 196 << 10 && at % (64 << 10) < 4096);
    assert!(content.iter().map(|&byte| byte != 0).eq(expected));
}

#[test]
fn fsbench_reads_back_what_it_made_and_nothing_else() {
    for kind in ["fat", "ext4"] {
        let (rig, _) = Rig::with_disks([16]);
        let set = "files=7 dirs=3 size=300001 seed=5";
        let mounted = |commands: &str| format!("mount xvda /d; {commands}");
        rig.ok(&format!("mkfs {kind} xvda"));
        rig.ok(&mounted(&format!(
            "fsbench /d/a work=create {set}; fsbench /d/a work=copy to=/d/b {set}; \
             fsbench /d/a work=remove {set}; fsbench /d/b work=read {set}; \
             fsbench /d/c work=append files=5 size=16; fsbench /d/c work=read size=80; umount /d"
        )));
        assert!(!rig.ok(&mounted("ls /d; umount /d")).contains(" a/"));
        for (wrong, cause) in [
            ("/d/b work=read files=7 dirs=3 size=300001", "verify failed"),
            ("/d/c work=read size=72", "F0000000.DAT: verify failed"),
            ("/d/c work=read size=88", "verify failed"),
            ("/d/c work=read dirs=0", "dirs from 1"),
            ("/d/c work=copy", "to= is missing"),
        ] {
            let output = rig.ok(&mounted(&format!("try fsbench {wrong}; umount /d")));
            assert!(output.contains(cause), "{output}");
        }
    }
}

#[test]
fn verify_passes_on_a_good_disk_with_barriers_and_flushes() {
    let (rig, [disk]) = Rig::with_disks([1]);
    for load in ["rw=write iodepth=3", "rw=randwrite iodepth=16 size=16k"] {
        let result = &results(
            &rig,
            &format!("bench xvda {load} bs=1k runtime=0.2 verify=1"),
        )[0];
        let stats = disk.take_stats();
        assert_eq!(result["verified"], stats.read.count);
        // Every write is read back, except one that a barrier puts under its twin.
        let twins = stats.barrier_before.count + stats.barrier_after.count;
        assert_eq!(stats.read.count + twins, stats.write.count);
        assert!(stats.barrier_before.count > 0 && stats.barrier_after.count > 0);
        assert!(stats.flush.count > 1);
    }
}

#[test]
fn verify_catches_a_single_fault_of_any_kind() {
    for (fault, load, cause) in [
        (Fault::LostWrite, "rw=write once=1", "a lost write"),
        (Fault::LostWrite, "rw=randwrite size=16k", "stale data"),
        (Fault::TornWrite, "rw=write size=16k", "stale data"),
        (
            Fault::MisplacedWrite,
            "rw=write size=16k iodepth=1",
            "verify failed",
        ),
        (Fault::FlippedBit, "rw=randwrite", "corrupt data"),
        (Fault::EmptyRead, "rw=write size=2k", "verify failed"),
    ] {
        let rig = Rig::new();
        let medium = rig.ram(MIB / 2);
        // What an earlier run left must not pass for this run's.
        rig.storage.attach("sda", medium.clone()).unwrap();
        rig.ok("bench sda rw=write bs=2k once=1 verify=1");
        Faulty::attach(&rig, "xvda", medium).fault.set(fault);
        rig.fails(
            &format!("bench xvda {load} bs=2k runtime=10 verify=1"),
            cause,
        );
    }
}

#[test]
fn a_failing_disk_or_a_bad_setting_is_named() {
    let (rig, _) = Rig::with_disks([1]);
    Faulty::attach(&rig, "sda", rig.ram(MIB))
        .fault
        .set(Fault::Dead);
    for (arguments, cause) in [
        ("xvda sda rw=read runtime=0.01", "sda: the backend died"),
        ("xvda bs=4k", "rw= is missing"),
        ("xvda rw=rw", "randread or randwrite"),
        ("xvda rw=read verify=1", "needs rw=write"),
        ("xvda rw=read bs=1000", "multiple of the block size"),
        ("xvda rw=read bs=2M", "larger than the range"),
        ("xvda rw=read bs=16000000T", "of memory"),
        ("xvda rw=read step=512", "at least bs"),
        ("xvda rw=read iodepth=0", "from 1 to 4096"),
        ("xvda rw=read offset=2M", "out of range"),
        ("xvda rw=write depth=4", "did not expect \"depth=4\""),
    ] {
        rig.fails(&format!("bench {arguments}"), cause);
    }
}
