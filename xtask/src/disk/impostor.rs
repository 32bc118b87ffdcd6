//! Runs the tool against a worker that only plays back the bytes that it is given. It is public
//! for the fuzz target.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;

use anyhow::Result;

use super::get::{self, Budget, Privileges};
use super::opened::{DISK, Image, Opened, Trust};
use super::size::Size;
use super::worker::{Home, Worker};
use super::{info, list};

struct Impostor;

impl Home for Impostor {
    fn cause_of_death(&mut self) -> String {
        "it had no more to say".to_owned()
    }
}

/// Runs `work` on an untrusted image whose worker says `replies`, and then hangs up.
fn against<T>(replies: &[u8], work: impl FnOnce(&mut Opened) -> Result<T>) -> Result<T> {
    let (ours, theirs) = UnixStream::pair()?;
    let trust = Trust {
        untrusted: true,
        ..Trust::default()
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            _ = (&theirs).write_all(replies);
            _ = theirs.shutdown(Shutdown::Write);
        });
        let disks = vec![(DISK.to_owned(), "image".into())];
        work(&mut Opened::new(
            Worker::new(Impostor, ours, None),
            disks,
            &trust,
        )?)
    })
}

/// Does what `quod disk get --untrusted --max-bytes N IMAGE PATH DEST` does after the mount.
pub fn get(replies: &[u8], path: &str, dest: &Path, max_bytes: u64) -> Result<()> {
    let budget = Budget::new(Some(Size(max_bytes)));
    against(replies, |image| {
        get::get(image, &[path.into()], dest, budget, Privileges::Withheld)
    })
}

/// Does what `quod disk info` and then `ls` do, short of printing.
pub fn describe(replies: &[u8]) -> Result<()> {
    against(replies, |image| {
        info::describe(&Image::default(), image)?;
        for listed in list::entries(&mut image.worker, b"/".to_vec())? {
            _ = (list::to_line(&listed, false), list::to_json(&listed));
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests;
