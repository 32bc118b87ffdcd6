//! Logical volumes and whole systems that Linux's own tools made, with Linux as the judge.

use anyhow::{Result, ensure};
use quod_xtask::lab::Disk;

use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    volumes_read_and_write_as_in_linux,
    an_ubuntu_server_mounts_whole,
    a_rocky_server_of_1_tib_mounts_whole,
]];

const MIB: u64 = 1 << 20;

fn volumes_read_and_write_as_in_linux(lab: &Lab) -> Result<()> {
    let (a, b) = (lab.blank(32 * MIB)?, lab.blank(32 * MIB)?);
    let attach = format!("a=$(losetup -fP --show {a}); b=$(losetup -f --show {b})");
    let release = "dmsetup remove_all; losetup -D";
    // One disk has no metadata, and the other's area is so small that the text soon wraps.
    let sums = lab.sh_with_lvm(&format!(
        "modprobe -a dm-snapshot dm-thin-pool dm-raid
        echo , | sfdisk -q {a}; {attach}
        lvm >/dev/null <<END
            pvcreate --metadatasize 60k --dataalignment 64k ${{a}}p1
            pvcreate --metadatacopies 0 $b
            vgcreate -s 1m my-vg ${{a}}p1 $b
            lvcreate -l 2 -n grown my-vg ${{a}}p1
            lvcreate -l 8 -i 2 -I 16k -n wide my-vg
            lvextend -l +6 my-vg/grown $b
            lvextend -l +1 -i 1 my-vg/wide $b
            lvcreate -l 2 -n origin my-vg
            lvcreate -l 1 -s -n snap my-vg/origin
            lvcreate -an -Zn -l 1 --type raid1 -n raid my-vg
            lvcreate -an -Zn -l 1 --poolmetadatasize 2m --poolmetadataspare n -T my-vg/pool
END
        wraps() {{
            set -- $(od -An -tu8 -w24 -j 4128 -N 24 ${{a}}p1); test $(($2 + $3)) -gt $1
        }}
        for tag in $(seq 30); do wraps || vgchange -qq --addtag t$tag my-vg; done; wraps
        for name in grown wide origin; do
            head -c $(blockdev --getsize64 /dev/my-vg/$name) /dev/urandom >/dev/my-vg/$name
            sha256sum </dev/my-vg/$name
        done
        {release}"
    ))?;

    let config = (lab.quod()?.memory(16))
        .disk(Disk::blkback(&a))
        .disk(Disk::blkback(&b));
    let job = "lsblk; sha256 my--vg-grown; sha256 /dev/my-vg/wide; sha256 /dev/mapper/my--vg-origin; \
        try fill my--vg-origin 0 1k 1; cp my--vg-grown my--vg-wide; \
        mkfs ext4 my--vg-grown; mount my--vg-grown /d; write /d/note quod";
    let outcome = lab.run(&config.commands(job))?.success()?;
    let sums = Vec::from_iter(sums.lines().map(|line| &line[..64]));
    assert_eq!(sums.len(), 3);
    for text in sums.iter().chain(&[
        "a write would spoil its snapshot",
        "a snapshot, which",
        "a RAID volume",
        "a pool of thin volumes",
    ]) {
        outcome.shows(text)?;
    }
    let listed = outcome
        .console
        .lines()
        .filter(|it| it.starts_with("my--vg-") && !it.contains(':'));
    assert_eq!(listed.count(), 6, "as many as lvs shows");

    // LVM would take the loop devices that served the guest for clones.
    let seen = lab.sh_with_lvm(&format!(
        "losetup -D; {attach}; vgck my-vg; lvchange -ay my-vg/wide my-vg/grown
        head -c 8M /dev/my-vg/wide | sha256sum
        e2fsck -fn /dev/my-vg/grown >/dev/null; debugfs -R 'cat /note' /dev/my-vg/grown
        {release}"
    ))?;
    ensure!(seen.contains(sums[0]) && seen.contains("quod"), "{seen}");
    Ok(())
}

/// Mounts `disk` whole in a guest of 16 MiB, and checks each `sha256sum` line in `sums`.
fn ensure_system_reads(lab: &Lab, disk: &str, sums: &str, more: &str) -> Result<()> {
    let paths = Vec::from_iter(sums.lines().map(|line| &line[66..]));
    assert!(paths.len() >= 4, "{sums}");
    let reads = String::from_iter(paths.iter().map(|path| format!("sha256 {path}; ")));
    let job = format!("mount xvda / --system; {reads}{more}");
    let config = lab.quod()?.memory(16).disk(Disk::blkback(disk));
    let outcome = lab.run(&config.commands(job))?.success()?;
    for line in sums.lines() {
        outcome.shows(line)?;
    }
    Ok(())
}

/// `on DEVICE TYPE DIRECTORY` mounts a part of the system at `$root`.
const HELPERS: &str = "root=/tmp/scratch/root; mounted=
    on() { mkdir -p $root$3; mount -t $2 $1 $root$3; mounted=\"$root$3 $mounted\"; }
    uuid() { /sbin/blkid -p -s UUID -o value $1; }";

/// Gives that system a file on each filesystem, and a link from one to another.
const FILL: &str = "cd $root; mkdir -p etc var/log
    for file in etc/shadow boot/vmlinuz boot/efi/grub.efi var/log/messages; do
        head -c 70001 /dev/urandom >$file
    done
    ln -s ../boot/vmlinuz etc/kernel
    sha256sum etc/{shadow,kernel} boot/{vmlinuz,efi/grub.efi} var/log/messages | sed 's|  |  /|'
    cd /tmp; for part in $mounted; do umount $part; done; dmsetup remove_all; losetup -D";

fn an_ubuntu_server_mounts_whole(lab: &Lab) -> Result<()> {
    let disk = lab.blank(64 * MIB)?;
    let sums = lab.sh_with_lvm(&format!(
        "printf 'label: gpt\n,4M,U\n,8M\n,,V\n' | sfdisk -q {disk}
        d=$(losetup -fP --show {disk}); lv=/dev/ubuntu-vg/ubuntu-lv
        {{ vgcreate ubuntu-vg ${{d}}p3; lvcreate -L 24m -n ubuntu-lv ubuntu-vg
          mkfs.fat ${{d}}p1; mkfs.ext4 ${{d}}p2; mkfs.ext4 $lv; }} >/dev/null 2>&1
        {HELPERS}
        on $lv ext4 /; on ${{d}}p2 ext4 /boot; on ${{d}}p1 vfat /boot/efi
        mkdir $root/etc; cat >$root/etc/fstab <<END
/dev/disk/by-id/dm-uuid-$(dmsetup info -c --noheadings -o uuid $lv) / ext4 defaults 0 1
/dev/disk/by-uuid/$(uuid ${{d}}p2) /boot ext4 defaults 0 1
/dev/disk/by-uuid/$(uuid ${{d}}p1) /boot/efi vfat defaults 0 1
/swap.img none swap sw 0 0
END
        {FILL}"
    ))?;
    ensure_system_reads(lab, &disk, &sums, "write /etc/hostname quod")?;
    let seen = lab.sh_with_lvm(&format!(
        "losetup -fP {disk}; vgchange -qq -ay ubuntu-vg; lv=/dev/ubuntu-vg/ubuntu-lv
        e2fsck -fn $lv >/dev/null; debugfs -R 'cat /etc/hostname' $lv"
    ))?;
    ensure!(seen.contains("quod"), "{seen}");
    Ok(())
}

fn a_rocky_server_of_1_tib_mounts_whole(lab: &Lab) -> Result<()> {
    let disk = lab.blank(1026 << 30)?;
    let sums = lab.sh_with_lvm(&format!(
        "printf 'label: gpt\n,4M,U\n,300M\n,,V\n' | sfdisk -q {disk}
        d=$(losetup -fP --show {disk})
        {{ vgcreate rl ${{d}}p3; lvcreate -L 1t -n root rl; lvcreate -L 300m -n var rl
          mkfs.fat ${{d}}p1; }} >/dev/null
        for device in /dev/rl/root /dev/rl/var ${{d}}p2; do mkfs.xfs -q -l size=64m $device; done
        {HELPERS}; modprobe xfs
        on /dev/rl/root xfs /; on /dev/rl/var xfs /var
        on ${{d}}p2 xfs /boot; on ${{d}}p1 vfat /boot/efi
        mkdir $root/etc; cat >$root/etc/fstab <<END
/dev/mapper/rl-root / xfs defaults 0 0
UUID=$(uuid ${{d}}p2) /boot xfs defaults 0 0
UUID=$(uuid ${{d}}p1) /boot/efi vfat umask=0077,shortname=winnt 0 2
/dev/mapper/rl-var /var xfs defaults 0 0
/dev/mapper/rl-swap none swap defaults 0 0
END
        {FILL}"
    ))?;
    ensure_system_reads(lab, &disk, &sums, "du /; umount /; mount /dev/rl/root /d")
}
