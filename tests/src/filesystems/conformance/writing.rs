//! The checks for a volume that can be written. Each starts with only the sample on it.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use futures_util::future::join_all;
use quod_block::Disk;
use quod_fs::io::{Read, Seek, SeekFrom, Write};
use quod_fs::{
    Capability, Error, FileSystem, OpenOptions, Result, SetMetadata, Special, Timestamp,
};

use super::sample;
use crate::filesystems::{assert_same, tree};
use crate::{Rng, assert_fails, random_bytes};

pub async fn mistakes_are_named_and_change_nothing(files: &FileSystem, _: &Disk) -> Result {
    files.create_dir("/d").await?;
    files.write("/d/f", b"kept").await?;
    files.write("/g", b"").await?;
    assert_fails(files.create("/none/f").await, "no such file");
    assert_fails(files.create("/new/").await, "no such file");
    assert_fails(files.create("/d").await, "is a directory");
    assert_fails(files.create("/g/f").await, "not a directory");
    assert_fails(files.create_dir("/g").await, "already exists");
    assert_fails(files.create_dir("/").await, "already exists");
    assert_fails(files.remove("/d").await, "not empty");
    assert_fails(files.remove("/").await, "must end in a name");
    assert_fails(files.remove("/d/.").await, "must end in a name");
    assert_fails(files.rename("/d", "/d/e").await, "into itself");
    assert_fails(files.rename("/g", "/d").await, "already exists");
    assert_fails(files.rename("/d", "/g").await, "not a directory");
    assert_fails(files.create("/a\0").await, "NUL");
    let long = format!("/{}", "n".repeat(256));
    assert_fails(files.create(&long).await, "name is too long");

    let file = files.open("/d/f").await?;
    assert_fails(files.remove("/d/f").await, "is open");
    assert_fails(files.rename("/g", "/d/f").await, "is open");
    assert_fails(file.write_at(u64::MAX, b"x").await, "too large");
    assert_fails(file.write_at(u64::MAX - 1, b"x").await, "too large");
    assert_fails(file.set_len(u64::MAX).await, "too large");
    files.rename("/d/f", "/moved while open").await?;
    file.write_at(4, b"!").await?;
    let mut expected = sample();
    expected.extend([
        ("/d".into(), None),
        ("/g".into(), Some(Vec::new())),
        ("/moved while open".into(), Some(b"kept!".into())),
    ]);
    assert_same(&tree(files).await?, &expected);
    Ok(())
}

pub async fn a_path_never_leads_through_a_directory_that_has_gone(
    files: &FileSystem,
    _: &Disk,
) -> Result {
    files.create_dir_all("/a/b").await?;
    files.write("/a/b/f", b"first").await?;
    files.rename("/a", "/moved").await?;
    assert_fails(files.read("/a/b/f").await, "no such file");
    assert_fails(files.read("/moved/bb/f").await, "no such file");
    assert_eq!(files.read("/moved/b/../b/f").await?, b"first");
    files.remove("/moved/b/f").await?;
    files.remove("/moved/b/").await?;
    assert_fails(files.create("/moved/b/f").await, "no such file");
    files.write("/moved/b", b"a file now").await?;
    assert_fails(files.create("/moved/b/f").await, "not a directory");
    assert_fails(files.remove("/moved/b/").await, "not a directory");
    Ok(())
}

pub async fn buffers_and_slices_see_each_others_writes(files: &FileSystem, _: &Disk) -> Result {
    let (noise, mut rng, mut model) = (random_bytes(1, 300_000), Rng::with_seed(2), Vec::new());
    let file = files.create("/f").await?;
    let buffer = file.buffer(noise.len() + 8192).await?;
    for _ in 0..200 {
        let unit = [1, 512, 4096, 4096][rng.usize(..4)];
        let at = rng.usize(..=model.len().min(600_000) + 5000) / unit * unit;
        let len = (rng.usize(1..200_000) >> rng.u8(..8))
            .max(1)
            .next_multiple_of(unit);
        let (offset, bytes) = (rng.usize(..2) * unit, &noise[rng.usize(..90_000)..][..len]);
        let mut found = vec![0; len];
        let read = match rng.u8(..9) {
            choice @ ..4 => {
                buffer.write(offset, bytes);
                match choice % 2 {
                    0 => file.write_at(at as u64, bytes).await?,
                    _ => file.write_from(at as u64, &buffer, offset, len).await?,
                }
                model.extend(vec![0; (at + len).saturating_sub(model.len())]);
                model[at..at + len].copy_from_slice(bytes);
                continue;
            }
            4 => {
                file.set_len(at as u64).await?;
                model.resize(at, 0);
                continue;
            }
            5..7 => file.read_at(at as u64, &mut found).await?,
            _ => {
                let read = file.read_into(at as u64, &buffer, offset, len).await?;
                buffer.read(offset, &mut found);
                read
            }
        };
        assert!(found[..read] == model[at.min(model.len())..model.len().min(at + len)]);
    }
    assert!(files.read("/f").await? == model);
    Ok(())
}

pub async fn appends_do_not_mix_and_a_stream_names_its_file(
    files: &FileSystem,
    _: &Disk,
) -> Result {
    let lines = (0..8).map(async |byte| files.append("/log", &[byte; 5000]).await);
    join_all(lines)
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    let log = files.read("/log").await?;
    assert!(log.len() == 40_000 && log.chunks(5000).all(|line| line == [line[0]; 5000]));

    let new = OpenOptions::new().create_new(true);
    assert_fails(files.open_with("/log", new).await, "already exists");
    let mut stream = files.open_with("/s", new).await?.into_stream();
    stream.write_all(b"hello world").await?;
    assert_eq!(stream.seek(SeekFrom::End(-5)).await?, 6);
    let mut word = [0; 9];
    assert_eq!(stream.read(&mut word).await?, 5);
    assert_eq!(word[..5], *b"world");
    assert_fails(
        stream.seek(SeekFrom::Current(-12)).await,
        "/s: the position",
    );
    let mut stream = stream.appending();
    stream.rewind().await?;
    stream.write_all(b"!").await?;
    stream.flush().await?;
    assert_eq!(files.read("/s").await?, b"hello world!");
    Ok(())
}

pub async fn dropped_futures_leave_it_sound(files: &FileSystem, disk: &Disk) -> Result {
    let noise = random_bytes(1, 600_000);
    for round in 0..10 {
        let (path, limit) = (format!("/{round}"), Duration::from_micros(300 << round));
        let work = async {
            files.write(&path, &noise).await?;
            files.sync().await?;
            files.rename(&path, "/last").await
        };
        _ = disk.runtime().timeout(limit, work).await;
    }
    // An `open` that nobody waited for must not keep the file open.
    let context = &mut Context::from_waker(Waker::noop());
    // Only some calls let other tasks run first, and so can be dropped half way.
    let mut was_dropped = false;
    for _ in 0..16 {
        was_dropped |= pin!(files.create("/orphan")).poll(context).is_pending();
        files.metadata("/orphan").await?;
        files.remove("/orphan").await?;
    }
    assert!(was_dropped);
    let mut found = tree(files).await?;
    found.retain(|path, _| !path.starts_with("/sample"));
    let lengths = || found.values().flatten().map(Vec::len);
    assert!(lengths().any(|len| len < noise.len()) && lengths().any(|len| len == noise.len()));
    assert!(found.values().flatten().all(|file| noise.starts_with(file)));
    Ok(())
}

pub async fn it_keeps_what_it_says_and_refuses_the_rest(files: &FileSystem, _: &Disk) -> Result {
    files.write("/f", b"x").await?;
    for what in Capability::ALL {
        let is_kept = match keeps(files, what).await {
            Err(Error::CannotKeep(kind, named)) => {
                assert_eq!((kind, named), (files.kind(), what));
                false
            }
            outcome => outcome?,
        };
        assert_eq!(is_kept, files.supports(what), "{what}");
    }
    Ok(())
}

/// Tries to store `what`, with the file `/f`, and says whether it is there afterwards.
async fn keeps(files: &FileSystem, what: Capability) -> Result<bool> {
    let set = async |changes| {
        files.set_metadata("/f", changes).await?;
        files.metadata("/f").await
    };
    Ok(match what {
        Capability::Modes => set(SetMetadata::new().mode(0o4751)).await?.mode == 0o4751,
        Capability::Owners => {
            let found = set(SetMetadata::new().uid(70_000).gid(5)).await?;
            (found.uid, found.gid) == (70_000, 5)
        }
        Capability::ExactTimes => {
            let time = Timestamp::new(86_401, 123_456_789);
            set(SetMetadata::new().modified(time)).await?.modified == time
        }
        Capability::SymbolicLinks => {
            files.symlink("../f", "/link").await?;
            files.link_target("/link").await? == b"../f" && files.read("/link").await? == b"x"
        }
        Capability::HardLinks => {
            files.hard_link("/f", "/hard").await?;
            let found = files.metadata("/hard").await?;
            found.links == 2 && found == files.metadata("/f").await?
        }
        Capability::SpecialFiles => {
            let device = Special::CharDevice {
                major: 1,
                minor: 300,
            };
            files.create_special("/device", device).await?;
            files.metadata("/device").await?.special == Some(device)
        }
        Capability::Attributes => {
            assert_fails(files.remove_attribute("/f", "user.a").await, "no such");
            files.set_attribute("/f", "user.a", b"value").await?;
            files.attributes("/f").await? == [(b"user.a".into(), b"value".into())]
        }
        Capability::Holes => {
            let file = files.create("/sparse").await?;
            file.write_at(1 << 20, b"x").await?;
            file.next_data(0).await?.unwrap().start > 0
        }
        Capability::Names => {
            files.write("/case", b"small").await?;
            files.write("/CASE", b"capital").await?;
            files.read("/case").await? == b"small" && files.create("/a:b.").await.is_ok()
        }
        _ => panic!("there is no check for {what}"),
    })
}
