//! A line for each file with all that can be compared, exactly as `operate.pl` prints it.

use quod_fs::{FileSystem, FileType, OpenOptions, Result, Special};

/// `utime` sets earlier times than this, and both sides' clocks give later ones.
const LATEST_SET_TIME: i64 = 300_000_000;

pub fn hex(bytes: &[u8]) -> String {
    String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")))
}

pub async fn list(files: &FileSystem) -> Result<String> {
    let (mut lines, mut walk) = (Vec::new(), files.walk("/").await?);
    while let Some(entry) = walk.next().await? {
        let (path, facts) = (&entry.path, entry.metadata);
        if entry.depth == 0 || path == b"/lost+found" {
            continue;
        }
        let content = match (facts.file_type, facts.special) {
            (FileType::File, _) => format!("file {} {}", facts.len, checksum(files, path).await?),
            (FileType::Symlink, _) => format!("link {}", hex(&files.link_target(path).await?)),
            (_, Some(Special::CharDevice { major, minor })) => format!("device {major} {minor}"),
            _ => "directory".into(),
        };
        let time = facts.modified.unix_seconds().min(LATEST_SET_TIME + 1);
        let (mode, uid, gid, links) = (facts.mode, facts.uid, facts.gid, facts.links);
        let mut line = format!(
            "{} {content} {mode:o} {uid} {gid} {links} {time}",
            hex(&path[1..])
        );
        for (name, value) in files.attributes(path).await? {
            line += &format!(" {}={}", name.escape_ascii(), hex(&value));
        }
        lines.push(line + "\n");
    }
    lines.sort();
    Ok(lines.concat())
}

/// Each KiB's sum of words, weighted by its position. A hole adds nothing, just as zeroes do.
async fn checksum(files: &FileSystem, path: &[u8]) -> Result<u32> {
    let file = files.open_with(path, OpenOptions::new()).await?;
    let (mut sum, mut at) = (0_u32, 0);
    while let Some(data) = file.next_data(at).await? {
        for index in data.start / 1024..data.end.div_ceil(1024) {
            let mut bytes = [0; 1024];
            file.read_at(index * 1024, &mut bytes).await?;
            let words = bytes
                .as_chunks()
                .0
                .iter()
                .map(|word| u32::from_be_bytes(*word));
            let words = words.fold(0, u32::wrapping_add);
            sum = sum.wrapping_add(words.wrapping_mul(index as u32 + 1));
        }
        at = data.end.next_multiple_of(1024);
    }
    Ok(sum)
}
