//! Backing chains of mixed formats, and overlays.

use quod_block::{ByteOffset, Format};
use quod_qed::CreateOptions;
use quod_storage::{Access, BackingChoice, ImageOptions, MountOptions};
use quod_tests::assert_fails;
use quod_tests::images::mixed_bytes;

use crate::rig::{MIB, Rig};

#[test]
fn a_chain_of_every_format_reads_as_in_qemu() {
    let rig = Rig::new();
    rig.write("raw", mixed_bytes(4, 2 * MIB as usize));
    rig.run("qemu-img convert -O vpc raw a");
    rig.attach("a");
    let mut below = ("a", "vpc");
    for (seed, (name, format, size)) in (1..).zip([
        ("b", "qcow2", 3 * MIB),
        ("c", "qed", MIB + 512),
        ("d", "qcow2", 4 * MIB),
        ("e", "qed", 4 * MIB),
    ]) {
        let backing = format!("-b {} -F {}", below.0, below.1);
        rig.run(&format!(
            "qemu-img create -f {format} {backing} {name} {size}"
        ));
        rig.scribble(name, size, seed);
        rig.attach(name);
        below = (name, format);
    }
    rig.assert_as_qemu("e", "qed", "the chain");
    let top = rig
        .wait(rig.storage.open_contents("d", Access::Read))
        .unwrap();
    assert_eq!((top.name(), top.backing()), ("d.qcow2", Some("c.qed")));
    assert_eq!(
        ["a", "a.vhd", "b.qcow2", "c.qed"].map(|name| rig.open(name).unwrap().image_format()),
        [
            None,
            Some(Format::Vhd),
            Some(Format::Qcow2),
            Some(Format::Qed)
        ]
    );
}

#[test]
fn a_backing_disk_stated_to_be_raw_is_never_taken_for_an_image() {
    let rig = Rig::new();
    for base_format in ["qcow2", "vpc", "vmdk"] {
        rig.run(&format!("qemu-img create -f {base_format} base 1M"));
        rig.pad("base", 0);
        rig.attach("base");
        for format in ["qed", "qcow2"] {
            rig.run(&format!(
                "qemu-img create -f {format} -F raw -b base top 1M"
            ));
            rig.attach("top");
            rig.assert_as_qemu("top", format, base_format);
        }
    }
}

#[test]
fn a_backing_disk_that_cannot_be_read_is_refused_at_every_depth() {
    let rig = Rig::new();
    for (format, name) in [
        ("vmdk", "a VMDK image"),
        ("vhdx -o block_size=1M", "a VHDX image"),
        ("vdi", "a VDI image"),
        ("qcow", "a qcow image"),
        ("parallels", "a Parallels image"),
    ] {
        rig.run(&format!("qemu-img create -f {format} base 1M"));
        let format = format.split(' ').next().unwrap();
        rig.run(&format!(
            "qemu-img create -f qed -F {format} -b base middle"
        ));
        rig.run("qemu-img create -f qcow2 -F qed -b middle top");
        rig.run(&format!(
            "qemu-img create -f qcow2 -F {format} -b base stated"
        ));
        for disk in ["base", "middle", "top", "stated"] {
            rig.attach(disk);
        }
        let storage = &rig.storage;
        let line = format!(
            "found {name}, which Quod cannot read; convert it with `qemu-img convert -f {format} "
        );
        let given = ImageOptions::default().backing(BackingChoice::Device("base".into()));
        let new = CreateOptions::new(MIB);
        assert_fails(rig.open("middle.qed"), &line);
        assert_fails(rig.open("top.qcow2"), &line);
        assert_fails(rig.wait(storage.open_image("middle", &given)), &line);
        assert_fails(rig.wait(storage.mount("base", "/d", Access::Read)), &line);
        assert_fails(
            rig.wait(storage.create_image("middle", &new, Some("base"))),
            &line,
        );
        assert_fails(rig.open("stated.qcow2"), &format!("format \"{format}\""));
    }
}

#[test]
fn the_backing_choice_and_loops_hold_for_qcow2() {
    let rig = Rig::new();
    rig.write("raw", mixed_bytes(5, MIB as usize));
    rig.run("qemu-img convert -O qcow2 raw base.qcow2");
    rig.run("qemu-img create -f qcow2 -F qcow2 -b base.qcow2 top");
    rig.write("other", rig.read("base.qcow2"));
    rig.attach("top");
    rig.attach("other");
    let open = |choice| {
        rig.wait(
            rig.storage
                .open_image("top", &ImageOptions::default().backing(choice)),
        )
    };
    assert_fails(open(BackingChoice::Stored), "qed open top --backing DEV");
    assert_fails(open(BackingChoice::Refuse), "none is allowed");
    open(BackingChoice::Device("other".into())).unwrap();
    rig.assert_as_qemu("top", "qcow2", "a chosen backing disk");
    rig.wait(rig.storage.close_image("top")).unwrap();

    rig.storage
        .set_backing_finder(|_, host, stored| match (host, stored) {
            ("top", "base.qcow2") => Ok("other".into()),
            ("one" | "two", _) => Ok(stored.into()),
            _ => Err("it is not here".into()),
        });
    rig.assert_as_qemu("top", "qcow2", "a found backing disk");
    for (name, backing) in [("one", "two"), ("two", "one"), ("three", "four")] {
        rig.run(&format!(
            "qemu-img create -f qcow2 -u -F qcow2 -b {backing} {name} 1M"
        ));
        rig.attach(name);
    }
    assert_fails(rig.open("one.qcow2"), "is a loop");
    assert_fails(rig.open("three.qcow2"), "\"four\": it is not here");
}

#[test]
fn a_write_is_refused_and_the_overlay_that_it_advises_opens_in_qemu() {
    let rig = Rig::new();
    let mut expected = mixed_bytes(6, 2 * MIB as usize);
    rig.write("raw", &expected);
    expected[70_000..][..5].copy_from_slice(b"quod!");
    for (options, name) in [
        ("qcow2 -c", "base.qcow2"),
        ("vpc -o force_size=on", "base.vhd"),
        ("vpc -o force_size=on,subformat=fixed", "base.vhd"),
    ] {
        rig.run(&format!("qemu-img convert -O {options} raw base"));
        rig.write("top", vec![0xee; MIB as usize]);
        let (base, top, storage) = (rig.attach("base"), rig.attach("top"), &rig.storage);
        let advice = format!("`qed create DEV {} --backing {name}`", 2 * MIB);
        assert_fails(rig.wait(storage.open_device(name, Access::Write)), &advice);

        rig.wait(async {
            let options = CreateOptions::new(2 * MIB);
            storage
                .create_image("top", &options, Some(name))
                .await
                .unwrap();
            let overlay = storage.open_device("top.qed", Access::Write).await.unwrap();
            overlay
                .disk()
                .write_at(ByteOffset(70_000), b"quod!")
                .await
                .unwrap();
            assert_fails(storage.open_device("base", Access::Write).await, "in use");
            storage.sync().await.unwrap();
        });
        rig.assert_reads("top.qed", &expected, options);
        rig.write("top", rig.read_all(&top).unwrap());
        assert!(rig.content("top", "qed") == expected, "{options}");
        assert_eq!(base.stats().write.count, 0);
    }
}

#[test]
fn a_stored_name_may_start_with_one_of_qemu_s_protocols() {
    let rig = Rig::new();
    rig.write("base", mixed_bytes(6, MIB as usize));
    rig.attach("base");
    for format in ["qcow2", "qed"] {
        let create = |name: &str| {
            rig.run(&format!(
                "qemu-img create -u -f {format} -F raw -b {name} top 1M"
            ));
            rig.attach("top");
        };
        create("file:base");
        rig.assert_as_qemu("top", format, "file:");
        create("nbd:unix:socket");
        assert_fails(rig.open(&format!("top.{format}")), "protocol \"nbd\"");
    }
}

#[test]
fn nothing_is_followed_on_a_disk_that_is_not_trusted() {
    let rig = Rig::new();
    rig.run("mkfs.fat -C base 1024");
    rig.run("qemu-img create -f qcow2 -F raw -b base top");
    let base = rig.attach("base");
    rig.attach("top");
    let mount = |device, backing| {
        let options = MountOptions::new(Access::Read).backing(backing);
        let mounted = rig.wait(rig.storage.mount_with(device, "/d", &options));
        mounted.and_then(|_| rig.wait(rig.storage.unmount("/d")))
    };
    let quoted = "names a backing file, \"base\"";
    assert_fails(mount("top", BackingChoice::Refuse), quoted);
    rig.attach("top");
    rig.storage.distrust_all();
    assert_fails(mount("top", BackingChoice::Stored), quoted);
    assert_eq!(base.stats().total().count, 0);
    mount("top", BackingChoice::Device("base".into())).unwrap();
    // The guard does not ask for an image.
    mount("base", BackingChoice::Refuse).unwrap();
}
