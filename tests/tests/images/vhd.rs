//! VHDs that qemu-img makes, and those that it cannot.

use std::cell::RefCell;
use std::rc::Rc;

use quod_storage::Access;
use quod_tests::assert_fails;
use quod_tests::images::{Vhd, edit_vhd_footers, mixed_bytes, reseal_vhd};

use crate::rig::{MIB, Rig};

#[test]
fn fixed_and_dynamic_read_as_in_qemu() {
    let rig = Rig::new();
    rig.write("raw", mixed_bytes(3, 5 * MIB as usize + 512));
    for subformat in ["dynamic", "fixed"] {
        for force_size in ["on", "off"] {
            let options = format!("subformat={subformat},force_size={force_size}");
            rig.run(&format!("qemu-img convert -O vpc -o {options} raw top"));
            rig.attach("top");
            rig.assert_as_qemu("top", "vpc", &options);
        }
    }
    rig.run("qemu-img create -f vpc top 21M");
    rig.io("top", ["write -P 1 4095k 2k", "write -P 2 20M 512"]);
    // On a logical volume, the footer is not at the end.
    rig.pad("top", MIB);
    rig.attach_with("top", 4096);
    assert!(rig.assert_as_qemu("top", "vpc", "on a larger disk") >= 14 * MIB);
}

#[test]
fn each_creator_gets_the_size_that_qemu_gives() {
    let (rig, mut sizes) = (Rig::new(), Vec::new());
    rig.run("qemu-img create -f vpc -o force_size=on top 10M");
    let creators = [
        b"vpc ", b"qemu", b"qem2", b"win ", b"d2v ", b"tap\0", b"CTXS", b"wa\0\0", b"vbox",
    ];
    let largest = [0xff, 0xff, 16, 255];
    let usual = creators.map(|creator| (creator, [1, 44, 4, 17]));
    for (creator, geometry) in usual.into_iter().chain([(b"vpc ", largest)]) {
        rig.edit("top", |image| {
            edit_vhd_footers(image, |footer| {
                footer[28..32].copy_from_slice(creator);
                footer[56..60].copy_from_slice(&geometry);
            });
        });
        rig.attach("top");
        let info = rig.run("qemu-img info --output=json top");
        let info: serde_json::Value = serde_json::from_str(&info).unwrap();
        let size = rig.open("top.vhd").unwrap().disk().info().size();
        assert_eq!(size, info["virtual-size"], "{creator:?}");
        sizes.push(size);
    }
    assert!(sizes[0] < sizes[2]);
}

#[test]
fn checksums_are_checked_and_the_footer_stands_in_for_its_copy() {
    let rig = Rig::new();
    rig.run("qemu-img create -f vpc top 4M");
    rig.io("top", ["write -P 1 0 4k"]);
    let (whole, content) = (rig.read("top"), rig.content("top", "vpc"));
    let damaged = |places: &[usize]| {
        rig.write("top", &whole);
        rig.edit("top", |image| places.iter().for_each(|&at| image[at] ^= 1));
        rig.attach("top");
    };
    damaged(&[50]);
    rig.assert_reads("top.vhd", &content, "a damaged copy");
    damaged(&[50, whole.len() - 400]);
    assert_fails(rig.open("top.vhd"), "its footer has the wrong checksum");
    damaged(&[512 + 100]);
    assert_fails(rig.open("top.vhd"), "header has the wrong checksum");
}

#[test]
fn the_bitmaps_of_the_first_tapdisk_are_not_misread() {
    let rig = Rig::new();
    let mut image = Vhd::new(4 * MIB as usize, 2 << 20, 1).to_bytes();
    edit_vhd_footers(&mut image, |footer| {
        footer[28..36].copy_from_slice(b"tap\0\0\0\0\x01");
    });
    rig.write("top", image);
    rig.attach("top");
    assert_fails(rig.open("top.vhd"), "a VHD of tapdisk 0.1");
}

const CHAIN_BYTES: usize = 9 * MIB as usize;

/// Makes the VHDs v1, v2 and so on, each over the one before, checks that each reads as it was
/// meant to, and returns the content of the last.
fn make_chain(rig: &Rig, block_sizes: &[usize], alignment: usize) -> Vec<u8> {
    let mut content = Vec::new();
    for (id, &block_size) in (1..).zip(block_sizes) {
        let mut vhd = Vhd::new(CHAIN_BYTES, block_size, id);
        vhd.parent = (id > 1).then(|| (format!("C:\\disks\\v{}", id - 1), [id - 1; 16]));
        vhd.scribble(id.into(), alignment);
        content = vhd.content_over(content);
        let name = format!("v{id}");
        rig.write(&name, vhd.to_bytes());
        rig.attach(&name);
        rig.assert_reads(&format!("{name}.vhd"), &content, &name);
    }
    content
}

#[test]
fn a_differencing_chain_reads_as_in_libvhdi() {
    let rig = Rig::new();
    let content = make_chain(&rig, &[2 << 20; 3], 8);
    assert!(rig.content_by_libvhdi(&["v1", "v2", "v3"]) == content);
}

#[test]
fn a_differencing_chain_takes_each_sector_from_the_right_image() {
    let rig = Rig::new();
    make_chain(&rig, &[2 << 20, 512, 32 << 10, 8 << 20], 1);

    let mut stranger = Vhd::new(CHAIN_BYTES, 2 << 20, 9);
    stranger.parent = Some(("v1".into(), [7; 16]));
    rig.write("stranger", stranger.to_bytes());
    rig.attach("stranger");
    assert_fails(rig.open("stranger.vhd"), "made from another parent");
}

#[test]
fn a_fixed_vhd_is_raw_unless_it_is_named() {
    let rig = Rig::new();
    rig.run("mkfs.fat -C raw 2048");
    rig.run("qemu-img convert -O vpc -o subformat=fixed raw top");
    rig.attach("top");
    assert!(
        rig.wait(rig.storage.image_info("top"))
            .unwrap()
            .unwrap()
            .is_fixed
    );
    assert!(rig.open("top.vhd").unwrap().is_read_only());
    let mount = rig
        .wait(rig.storage.mount("top", "/d", Access::Write))
        .unwrap();
    assert_eq!(mount.device(), "top");
    rig.wait(rig.storage.write("/d/file", "text")).unwrap();
    rig.wait(rig.storage.unmount("/d")).unwrap();

    rig.wait(rig.storage.mount("top.vhd", "/d", Access::Write))
        .unwrap();
    assert_eq!(rig.wait(rig.storage.read("/d/file")).unwrap(), b"text");
    let refused = rig.wait(rig.storage.write("/d/file", "other"));
    assert_fails(refused, "`qed create DEV SIZE --backing IMAGE`");
}

#[test]
fn a_fixed_vhd_is_not_taken_for_the_vhd_that_it_holds() {
    let rig = Rig::new();
    rig.run("qemu-img create -f vpc inner 4M");
    rig.pad("inner", MIB);
    rig.run("qemu-img convert -f raw -O vpc -o subformat=fixed,force_size=on inner top");
    rig.attach("top");
    rig.assert_reads("top.vhd", &rig.read("inner"), "a fixed VHD");
}

#[test]
fn a_later_version_is_refused() {
    let rig = Rig::new();
    for version_at in [13, 512 + 25] {
        let mut image = Vhd::new(4 * MIB as usize, 2 << 20, 1).to_bytes();
        image[version_at] = 2;
        reseal_vhd(&mut image);
        rig.write("top", image);
        rig.attach("top");
        assert_fails(rig.open("top.vhd"), "version");
    }
}

#[test]
fn a_parent_is_looked_for_where_its_locator_says() {
    let rig = Rig::new();
    let mut parent = Vhd::new(MIB as usize, 2 << 20, 1);
    parent.scribble(1, 1);
    rig.write("base", parent.to_bytes());
    rig.attach("base");
    let asked = Rc::new(RefCell::new(Vec::new()));
    let log = asked.clone();
    rig.storage.set_backing_finder(move |_, _, name| {
        log.borrow_mut().push(name.to_owned());
        let is_there = ["p.img", "../bases/p.img"].contains(&name);
        is_there.then(|| "base".into()).ok_or("no such file".into())
    });
    let (raw, known) = ([0; 16], parent.id);
    #[rustfmt::skip]
    let cases: [(_, _, _, &[&str], _); 8] = [
        (raw, b"MacX", "file://localhost/gone/p.img", &["/gone/p.img"], false),
        (raw, b"MacX", "file://./../bases/p.img", &["../bases/p.img"], true),
        (raw, b"W2ru", ".\\..\\bases\\p.img", &["../bases/p.img"], true),
        // The file beside it has the right name, and nothing could show that it is another.
        (raw, b"W2ru", "..\\gone\\p.img", &["../gone/p.img"], false),
        (raw, b"W2ku", "C:\\gone\\p.img", &["C:/gone/p.img"], false),
        (raw, b"Mac ", "an alias", &[], false),
        (known, b"W2ru", "..\\gone\\p.img", &["../gone/p.img", "p.img"], true),
        (known, b"W2ku", "C:\\gone\\p.img", &["p.img"], true),
    ];
    for (id, kind, path, names, opens) in cases {
        let mut top = Vhd::new(MIB as usize, 2 << 20, 2);
        top.parent = Some(("p.img".into(), id));
        rig.write("top", top.with_locator(*kind, path));
        rig.attach("top");
        assert_eq!(rig.open("top.vhd").is_ok(), opens, "{path}");
        assert_eq!(asked.take(), names, "{path}");
    }
}

#[test]
fn a_vhd_that_blktap_has_encrypted_is_refused() {
    let rig = Rig::new();
    for has_key_hash in [0, 1] {
        let mut image = Vhd::new(4 * MIB as usize, 2 << 20, 1).to_bytes();
        let mut map_header = [0; 512];
        map_header[..8].copy_from_slice(b"tdbatmap");
        map_header[29] = has_key_hash;
        let footer = image.len() - 512;
        image.splice(footer..footer, map_header);
        rig.write("top", image);
        rig.attach("top");
        match has_key_hash {
            0 => drop(rig.open("top.vhd").unwrap()),
            _ => assert_fails(rig.open("top.vhd"), "an encrypted VHD"),
        }
    }
}
