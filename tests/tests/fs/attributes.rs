//! Extended attributes on ext, which other changes to a file must leave as they should be.

use quod_tests::assert_fails;
use quod_tests::filesystems::Tree;

use crate::rig::{EXT2, EXT3, EXT4, Rig};

/// A filesystem on which `ea_set -f big NAME KEY` takes a block of its own.
fn rig(command: &str, mib: u64) -> Rig {
    let rig = Rig::new(&format!("{command} -b 1024"), mib);
    rig.image.stage("big", &[b'v'; 300]);
    rig
}

/// The number that follows `key` in what debugfs says of `name`.
fn figure(rig: &Rig, name: &str, key: &str) -> u64 {
    let facts = rig.image.debugfs(&format!("stat {name}"));
    let mut words = facts.split_once(key).unwrap().1.split_whitespace();
    words.next().unwrap().parse().unwrap()
}

#[test]
fn files_without_extents_keep_and_give_up_their_attribute_block() {
    for command in [EXT2, EXT3, "mke2fs -t ext3 -I 128 -O metadata_csum"] {
        let rig = rig(command, 16);
        for name in ["shrunk", "emptied", "removed", "replaced", "sharer"] {
            rig.image.insert(name, &[7; 20_000]);
        }
        rig.image
            .debugfs("mkdir empty\nmkdir full\nmkdir full/inside");
        for name in ["shrunk", "emptied", "removed", "replaced", "empty", "full"] {
            rig.image.debugfs(&format!("ea_set -f big {name} user.a"));
        }
        // Linux gives inodes with equal attributes one block. e2fsck puts its count right.
        let block = figure(&rig, "removed", "File ACL:");
        rig.image.debugfs(&format!("sif sharer file_acl {block}"));
        rig.image.command("e2fsck -fy").output().unwrap();
        rig.image.check();

        rig.with(async |files| {
            files.open("/shrunk").await?.set_len(3000).await?;
            files.write("/emptied", b"new").await?;
            files.write("/other", b"other").await?;
            files.rename("/other", "/replaced").await?;
            assert_fails(files.remove("/full").await, "not empty");
            files.remove("/empty").await?;
            files.remove("/removed").await
        });
        rig.image.check();
        for name in ["shrunk", "emptied", "full", "sharer"] {
            let attributes = rig.image.debugfs(&format!("ea_list {name}"));
            assert!(attributes.contains("user.a (300)"), "{name}");
        }
    }
}

#[test]
fn a_short_link_with_an_attribute_block_is_still_a_link() {
    let rig = rig(EXT4, 64);
    rig.image.insert("sh", b"target");
    // Read as a block's number, "sh" is 26739, which lies in this file.
    rig.image.debugfs(
        "write /dev/null victim\nfallocate victim 0 30000\nsif victim size 30721024\n\
         symlink link sh\nea_set -f big link user.a",
    );
    rig.with(async |files| {
        assert_eq!(files.link_target("/link").await?, b"sh");
        assert_eq!(files.read("/link").await?, b"target");
        files.remove("/link").await
    });
    rig.image.check();
}

#[test]
fn a_new_file_has_none_of_the_attributes_of_its_inode_s_last_owner() {
    let rig = rig("mke2fs -t ext4 -E lazy_itable_init=0", 16);
    rig.image.insert("old", b"old");
    rig.image.debugfs("ea_set old user.secret yes");
    let inode = figure(&rig, "old", "Inode:");
    rig.with(async |files| {
        files.remove("/old").await?;
        files.write("/new", b"new").await
    });
    rig.image.check();
    assert_eq!(figure(&rig, "new", "Inode:"), inode);
    assert!(!rig.image.debugfs("ea_list new").contains("secret"));
}

#[test]
fn attributes_survive_where_ext3_put_them_in_place_of_fine_timestamps() {
    let rig = rig(EXT3, 16);
    rig.image.debugfs("mkdir parent");
    for name in ["written", "read", "moved"] {
        rig.image.insert(name, b"old");
    }
    for name in ["written", "read", "moved", "parent"] {
        let script = format!("sif {name} extra_isize 4\nea_set {name} user.a kept");
        rig.image.debugfs(&script);
    }
    rig.with(async |files| {
        files.write("/written", b"new").await?;
        files.read("/read").await?;
        files.rename("/moved", "/parent/moved").await
    });
    for name in ["written", "read", "parent/moved", "parent"] {
        let attributes = rig.image.debugfs(&format!("ea_list {name}"));
        assert!(attributes.contains("\"kept\""), "{name}");
    }
    rig.assert_holds(&Tree::from([
        ("/parent".into(), None),
        ("/parent/moved".into(), Some(b"old".into())),
        ("/read".into(), Some(b"old".into())),
        ("/written".into(), Some(b"new".into())),
    ]));
}

#[test]
fn the_immutable_flag_and_labels_are_respected() {
    let rig = Rig::new(EXT4, 16);
    rig.image.insert("immutable", b"kept");
    rig.image.insert("labelled", b"old");
    rig.image.stage("value", &[b'v'; 500]);
    let script = "sif immutable flags 0x80010\nea_set -f value labelled user.big\n\
                  ea_set labelled user.small yes";
    rig.image.debugfs(script);
    rig.with(async |files| {
        assert_fails(files.create("/immutable").await, "immutable");
        assert_fails(files.remove("/immutable").await, "immutable");
        assert_fails(files.rename("/labelled", "/immutable").await, "immutable");
        files.write("/labelled", b"new").await
    });
    let attributes = rig.image.debugfs("ea_list labelled");
    assert!(attributes.contains("user.big (500)") && attributes.contains("\"yes\""));
    rig.with(async |files| files.remove("/labelled").await);
    rig.image.check();
}
