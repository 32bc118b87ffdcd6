//! Ten times the work costs at most twelve times as much. The cost is counted in allocations, of
//! which each call on a driver makes one, and in bytes read.

use quod_fs::tar::Writer;
use quod_fs::{Member, MemberKind};
use quod_shell::Machine;

use crate::rig::Rig;

/// Runs each of `commands` on a new mount, after `prepare` has made the work of `size` and of a
/// tenth of that in `/d`.
fn assert_linear(format: &str, size: usize, prepare: fn(&Rig, usize), commands: &[&str]) {
    let [small, large] = [size / 10, size].map(|size| {
        let (rig, [disk]) = Rig::with_disks([192]);
        rig.ok(&format!("mkfs {format} xvda; mount xvda /d"));
        prepare(&rig, size);
        let cost = |command: &&str| {
            rig.ok("umount /d; mount xvda /d");
            let counts = || {
                [
                    rig.console.counters().heap_allocations,
                    disk.stats().read.bytes,
                ]
            };
            let before = counts();
            rig.ok(command);
            [0, 1].map(|index| counts()[index] - before[index])
        };
        Vec::from_iter(commands.iter().map(cost))
    });
    for ((command, small), large) in commands.iter().zip(small).zip(large) {
        println!("{command}: {small:?} and {large:?}");
        assert!(large[0] <= 12 * small[0], "{command}: {small:?} {large:?}");
        // What fits in the caches is read only once, so it is no measure for what does not.
        let read = small[1].max(2 << 20);
        assert!(large[1] <= 12 * read, "{command}: {small:?} {large:?}");
    }
}

fn store(rig: &Rig, members: impl IntoIterator<Item = Member>) {
    rig.block_on(async {
        let file = rig.storage.create("/d/a.tar").await.unwrap();
        let mut writer = Writer::new(file.into_stream()).unwrap();
        for member in members {
            writer.add(&member, &[]).await.unwrap();
        }
        writer.finish().await.unwrap();
    });
}

#[test]
fn a_deep_tree_costs_in_proportion_to_its_depth() {
    // The deepest paths are longer than any that can be followed from the root.
    let prepare = |rig: &Rig, depth| {
        let path = |depth: usize| "dd/".repeat(depth) + "dd";
        store(
            rig,
            (0..depth).map(|it| Member::new(path(it), MemberKind::Directory)),
        );
    };
    let commands = [
        "tar x /d/a.tar /d/t",
        "du -s /d/t",
        "tar c /d/t /d/b.tar",
        "cp -a /d/t /d/u",
        "chmod -R 700 /d/u",
        "rm -r /d/u",
    ];
    assert_linear("ext4", 2000, prepare, &commands);
}

#[test]
fn long_names_in_one_fat_directory_cost_in_proportion_to_their_number() {
    let prepare = |rig: &Rig, count| {
        let file = |index| Member::new(format!("holiday photo {index}.jpg"), MemberKind::File);
        store(rig, (0..count).map(file));
    };
    assert_linear("fat", 20_000, prepare, &["tar x /d/a.tar /d/t"]);
}

#[test]
fn one_run_after_another_leaves_no_task_behind() {
    let rig = Rig::new();
    rig.ok("sleep 1");
    let tasks = rig.runtime.task_count();
    (0..10).for_each(|_| drop(rig.ok("sleep 1")));
    assert_eq!(rig.runtime.task_count(), tasks);
}
