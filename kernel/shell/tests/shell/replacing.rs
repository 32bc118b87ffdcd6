//! Commands that replace a file, when there may be no room for the new one.

use crate::rig::{Rig, pattern};

#[test]
fn a_full_filesystem_keeps_the_file_that_a_command_would_replace() {
    let (rig, _) = Rig::with_disks([64, 1]);
    rig.ok("mkfs ext4 xvda; mount xvda /d");
    rig.block_on(rig.storage.write("/d/f", pattern(2 << 20)))
        .unwrap();
    rig.ok("tar c /d/f /d/a.tar; mkfs fat xvdb; mount xvdb /s; write /s/f old");
    for command in [
        "cp /d/f /s",
        "cp -a /d/f /s",
        "mv /d/f /s",
        "tar x /d/a.tar /s",
        "tar c /d/f /s/f",
    ] {
        rig.fails(command, "/s/f: no space");
        assert_eq!(rig.ok("cat /s/f; find /s"), "old\n/s\n/s/f\n");
    }
}

#[test]
fn every_name_of_a_file_gets_its_new_content_or_keeps_the_old() {
    let (rig, _) = Rig::with_disks([64, 8]);
    rig.ok("mkfs ext4 xvda; mount xvda /d; mkfs ext4 xvdb; mount xvdb /s; write /s/f old; ln /s/f /s/g");
    let (mount, _) = rig.storage.locate_bytes(b"/s").unwrap();
    let free = rig.block_on(mount.file_system().space()).unwrap().free as usize;
    // No room for one copy, and none for two. The last fits only in the old content's blocks.
    for (percent, fits) in [(110, false), (60, false), (33, true), (38, true)] {
        let mut content = pattern(free * percent / 100);
        rig.block_on(rig.storage.write("/d/f", &content)).unwrap();
        if fits {
            rig.ok("cp /d/f /s/f");
        } else {
            rig.fails("cp /d/f /s/f", "/s/f: no space");
            rig.fails("tar c /d/f /s/f", "/s/f: no space");
            content = b"old".into();
        }
        assert!(rig.block_on(rig.storage.read("/s/g")).unwrap() == content);
        assert_eq!(rig.ok("find /s -type f"), "/s/f\n/s/g\n");
    }
}
