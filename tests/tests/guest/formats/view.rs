//! All that can be seen of a filesystem, through Linux and through Quod, as a line for each file.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use quod_fs::{FileSystem, FileType, Metadata, OpenOptions, Options, Special, Timestamp};
use quod_runtime::Runtime;
use quod_tests::filesystems::FileDisk;

use crate::harness::Lab;

pub struct View(pub Vec<String>);

impl View {
    /// Has dom0 mount `disk` with the arguments `how`.
    pub fn of_linux(lab: &Lab, disk: &str, how: &str) -> Result<Self> {
        let (script, place) = (lab.write(include_str!("view.pl"))?, lab.new_path());
        lab.sh(&format!(
            "mkdir {place}; mount {how} {disk} {place}; trap 'umount {place}' EXIT
             perl {script} {place} >{place}.view"
        ))?;
        let text = String::from_utf8(lab.read(&format!("{place}.view"))?)?;
        Ok(Self::sorted(text.lines().map(String::from).collect()))
    }

    /// Mounts `image` as a disk with sectors of `sector_size`, which must not be written to.
    pub fn of_quod(image: &Path, sector_size: u32, options: &Options) -> Result<Self> {
        let runtime = Runtime::simulated();
        let (disk, _) = FileDisk::open(&runtime, image, sector_size);
        let lines = runtime.run(async {
            let files = FileSystem::mount(&disk, options).await?;
            let (mut lines, mut walk) = (Vec::new(), files.walk("/").await?);
            while let Some(entry) = walk.next().await? {
                lines.push(line(&files, &entry.path, &entry.metadata).await?);
            }
            files.unmount().await.map(|()| lines)
        });
        assert_eq!(disk.stats().write.count, 0);
        Ok(Self::sorted(lines.map_err(|error| anyhow!("{error}"))?))
    }

    fn sorted(mut lines: Vec<String>) -> Self {
        lines.sort();
        Self(lines)
    }

    /// Leaves out what a driver has to make up on a format that lacks it, such as inode numbers.
    pub fn without_inodes(self) -> Self {
        let shorten = |line: String| {
            let (start, end) = (line.find(' ').unwrap(), line.find(" |").unwrap());
            [&line[..start], &line[end..]].concat()
        };
        Self::sorted(self.0.into_iter().map(shorten).collect())
    }

    pub fn ensure_same_as(&self, linux: &Self) -> Result<()> {
        let odd = self.0.iter().zip(&linux.0).find(|(a, b)| a != b);
        ensure!(odd.is_none(), "Quod and Linux differ: {odd:#?}");
        let counts = (self.0.len(), linux.0.len());
        ensure!(counts.0 == counts.1, "Quod and Linux count {counts:?}");
        Ok(())
    }
}

async fn line(files: &FileSystem, path: &[u8], facts: &Metadata) -> quod_fs::Result<String> {
    assert_eq!(files.symlink_metadata(path).await?, *facts);
    let (file_type, major, minor) = match (facts.file_type, facts.special) {
        (_, Some(Special::Fifo)) => (1, 0, 0),
        (_, Some(Special::CharDevice { major, minor })) => (2, major, minor),
        (FileType::Directory, _) => (4, 0, 0),
        (_, Some(Special::BlockDevice { major, minor })) => (6, major, minor),
        (FileType::File, _) => (8, 0, 0),
        (FileType::Symlink, _) => (10, 0, 0),
        _ => (12, 0, 0),
    };
    let time = |time: Timestamp| format!("{}.{}", time.unix_seconds(), time.nanoseconds());
    let mut words = Vec::from([facts.accessed, facts.changed, facts.modified].map(time));
    if facts.is_file() {
        words.extend(content(files, path, facts.len).await?);
    } else if facts.is_symlink() {
        let target = files.link_target(path).await?;
        words.push(target.iter().map(|byte| format!("{byte:02x}")).collect());
    }
    for (name, value) in files.attributes(path).await? {
        let (name, length) = (name.escape_ascii(), value.len());
        words.push(format!("{name}={length}:{}", checksum(&value)));
    }
    let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"_./".contains(&byte) {
        true => char::from(byte).into(),
        false => format!("%{byte:02x}"),
    };
    let path = String::from_iter(path.strip_suffix(b"/").unwrap_or(path).iter().map(escape));
    let Metadata { uid, gid, len, .. } = facts;
    Ok(format!(
        ".{path} inode={} created={} blocks={} | {:o} {uid}:{gid} {} {len} {major} {minor} {}",
        facts.inode,
        facts.created.map_or("none".into(), time),
        facts.allocated / 512,
        file_type << 12 | facts.mode,
        facts.links,
        words.join(" ")
    ))
}

/// Each range of data with its checksum. It also checks that the start of each hole is zeroes.
async fn content(files: &FileSystem, path: &[u8], len: u64) -> quod_fs::Result<Vec<String>> {
    let file = files.open_with(path, OpenOptions::new()).await?;
    let (mut runs, mut at) = (Vec::new(), 0);
    while at < len {
        let data = file.next_data(at).await?.unwrap_or(len..len);
        let mut hole = vec![0xff; (data.start - at).min(10_000) as usize];
        assert_eq!(file.read_at(at, &mut hole).await?, hole.len());
        assert!(hole == vec![0; hole.len()], "a hole at {at} has data");
        if !data.is_empty() {
            let mut bytes = vec![0; (data.end - data.start) as usize];
            assert_eq!(file.read_at(data.start, &mut bytes).await?, bytes.len());
            runs.push(format!("{data:?}:{}", checksum(&bytes)));
        }
        at = data.end;
    }
    Ok(runs)
}

/// One that perl can work out quickly, even under emulation.
fn checksum(bytes: &[u8]) -> u32 {
    let add = |sum: u32, (at, &byte): (usize, &u8)| {
        sum.wrapping_add(u32::from(byte) << (24 - at % 4 * 8))
    };
    (bytes.chunks(512)).fold(0, |sum, piece| {
        piece.iter().enumerate().fold(sum.wrapping_mul(31), add)
    })
}
