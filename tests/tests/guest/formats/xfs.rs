//! XFS as Linux leaves it, after unmounting and after a crash.

use std::ops::Range;

use anyhow::{Context, Result};
use quod_fs::Options;
use quod_tests::filesystems::Image;
use quod_xtask::lab::Disk;

use super::view::View;
use crate::harness::{Lab, scenarios};

scenarios![Xen: [shows_what_linux_shows, a_terabyte_in_16_mib]];

/// mkfs.xfs's options, and Linux's for mounting. Each seed takes the next.
const LAYOUTS: [(&str, &str); 13] = [
    ("-b size=1024", "defaults"),
    ("-m crc=0 -n ftype=0 -b size=1024", "logbsize=256k"),
    // The defaults of RHEL 7.0, 7.3, 8 and 9, and of xfsprogs 6.13 and 6.18.
    ("-m crc=0 -n ftype=0", "defaults"),
    (
        "-m finobt=0,reflink=0,rmapbt=0,bigtime=0,inobtcount=0 -i sparse=0,nrext64=0",
        "defaults",
    ),
    (
        "-m rmapbt=0,bigtime=0,inobtcount=0 -i nrext64=0",
        "uquota,gquota",
    ),
    ("-m rmapbt=0 -i nrext64=0", "logbsize=128k"),
    ("", "defaults"),
    ("-n parent=1 -i exchange=1", "defaults"),
    ("-b size=1024 -n size=16384", "defaults"),
    ("-s size=4096 -i size=2048 -d su=64k,sw=2", "defaults"),
    ("-b size=16384 -n size=65536", "defaults"),
    ("-m crc=0 -b size=512 -i size=256 -l version=1", "defaults"),
    (
        "-m crc=0 -i attr=1,size=1024 -l lazy-count=0 -n version=ci -d agcount=7",
        "defaults",
    ),
];

/// The seeds of the longer run, if `QUOD_XFS_SEEDS` gives them as in `0..13`.
fn seeds() -> Result<Option<Range<usize>>> {
    let Ok(text) = std::env::var("QUOD_XFS_SEEDS") else {
        return Ok(None);
    };
    let (start, end) = text.split_once("..").context("seeds must be a range")?;
    Ok(Some(start.parse()?..end.parse()?))
}

/// A filesystem in dom0.
struct Fixture<'a> {
    lab: &'a Lab,
    disk: String,
    mount_options: &'a str,
}

impl<'a> Fixture<'a> {
    fn new(lab: &'a Lab, mib: u64, (mkfs, mount_options): (&str, &'a str)) -> Result<Self> {
        // `--unsupported` allows a log so small that these tests go around it many times.
        let image = Image::make(&format!("mkfs.xfs --unsupported {mkfs}"), mib);
        Ok(Self {
            lab,
            disk: lab.upload(image.path())?,
            mount_options,
        })
    }

    /// Runs `script` in its root, where `$fill` runs fill.pl.
    fn work(&self, script: &str) -> Result<String> {
        let (disk, options) = (&self.disk, self.mount_options);
        let fill = self.lab.write(include_str!("fill.pl"))?;
        self.lab.sh(&format!(
            "mkdir -p {disk}.d; mount -t xfs -o {options} {disk} {disk}.d; trap 'umount {disk}.d' EXIT
             fill='perl {fill}'
             (cd {disk}.d; {script})"
        ))
    }

    fn copy(&self) -> Result<Image> {
        let image = Image::blank(0);
        self.lab.download(&self.disk, image.path())?;
        Ok(image)
    }

    /// Compares Quod's view with that of Linux, which replays the log. Returns the disk as it was.
    fn judge(&self) -> Result<(Image, View)> {
        let image = self.copy()?;
        let linux = View::of_linux(self.lab, &self.disk, "-t xfs -o noatime")?;
        let quod = View::of_quod(&image.path(), 512, &Options::default());
        let verdict = quod.and_then(|quod| quod.ensure_same_as(&linux));
        if verdict.is_err() {
            let kept = self.lab.logs().join("xfs.img");
            let mut copy = image.command("cp --sparse=always");
            verdict.context(format!("see {kept:?}, {}", copy.arg(&kept).status()?))?;
        }
        Ok((image, linux))
    }
}

fn shows_what_linux_shows(lab: &Lab) -> Result<()> {
    let seeds = seeds()?;
    for seed in seeds.clone().unwrap_or(0..1) {
        let layout = LAYOUTS[seed % LAYOUTS.len()];
        println!("seed {seed}: mkfs.xfs {}", layout.0);
        let fixture = Fixture::new(lab, 200, layout)?;
        fixture.work(&format!("$fill {seed} shapes age=300 crash"))?;
        let (_, linux) = fixture.judge().context("after a crash")?;
        assert!(linux.0.len() > 1300);
        // Linux has now replayed the log and unmounted, so this time all checksums count. It is
        // asked again, since closing a file frees the blocks that it had set aside past the end.
        fixture.judge().context("after recovery")?;
        if seeds.is_some() {
            fixture.work(&format!("$fill 1{seed} age=2500"))?;
            fixture.judge().context("aged")?;
            fixture.work(&format!(
                "$fill 2{seed} age=99999 & for turn in 1 2 3; do sleep 1; xfs_io -c fsync small; done
                 xfs_io -xc shutdown .; kill $!; wait"
            ))?;
            fixture.judge().context("after a crash in mid-work")?;
        }
        lab.clean()?;
    }
    Ok(())
}

/// The directory has 200,000 names in the longer run.
fn a_terabyte_in_16_mib(lab: &Lab) -> Result<()> {
    let count = if seeds()?.is_some() { 200_000 } else { 2000 };
    let fixture = Fixture::new(lab, 1 << 20, ("-d agcount=32 -l size=16m", "defaults"))?;
    fixture.work(&format!(
        "mkdir -p {{1..30}} many; echo far away >30/note; head -c 3000000 /dev/urandom >29/large
         perl -e 'link \"30/note\", \"many/name $_\" or die for 1 .. {count}'"
    ))?;
    let hash = fixture
        .work("echo only in the log >28/late; sha256sum <29/large; sync 28/late; $fill 0 crash")?;
    let guest = lab.quod()?.memory(16).disk(Disk::blkback(&fixture.disk));
    let outcome = lab.run(&guest.commands(format!(
        "mount xvda /d; cat /d/28/late; cat '/d/many/name {count}'; sha256 /d/29/large; df; \
         find /d/many -name 'name 1999'; try write /d/new text; umount /d; \
         mount xvda /d --norecovery; try cat /d/28/late"
    )))?;
    (outcome.success()?)
        .shows("only in the log")?
        .shows("far away")?
        .shows(&hash[..64])?
        .shows("/d/many/name 1999")?
        .shows("Quod only reads xfs")?
        .shows("its log was not replayed")?
        .shows("no such file")?;
    Ok(())
}
