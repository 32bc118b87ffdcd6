//! Making a new filesystem.

use quod_block::Disk;

use crate::cache::Cache;
use crate::{Error, Kind, Options, ReadOnly, Result, probe, reply, stack};

/// A format that [`mkfs`] can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewFileSystem {
    /// FAT12, FAT16 or FAT32, by the size of the disk.
    Fat,
    /// ext4 with a journal and checksums.
    Ext4,
}

/// Replaces whatever `disk` holds with an empty filesystem, durably, and says which kind. A disk of
/// an unsuitable size is left as it was.
///
/// Dropping the future does not stop the work.
pub async fn mkfs(disk: &Disk, format: NewFileSystem, options: &Options) -> Result<Kind> {
    if options.read_only {
        return Err(Error::ReadOnly(ReadOnly::Requested));
    }
    let (runtime, seed) = (disk.runtime(), seed(disk, options));
    let (reply, answer) = reply::channel();
    let (disk, settings) = (disk.clone(), options.clone());
    stack::spawn(runtime, options, move |waiter| {
        let cache = Cache::new(disk, waiter, settings.cache_bytes);
        let result = make(&cache, format, &settings, seed);
        cache.settle();
        reply.send(
            result.map_err(|error| match cache.take_cause().unwrap_or(error) {
                Error::WriteFailed(error) => Error::Disk(error),
                error => error,
            }),
        );
    })?;
    answer.await
}

#[cfg_attr(not(any(feature = "fat", feature = "ext4")), expect(unused_variables))]
fn make<'a>(
    cache: &'a Cache<'a>,
    format: NewFileSystem,
    options: &Options,
    seed: u128,
) -> Result<Kind> {
    if cache.is_read_only() {
        return Err(Error::ReadOnly(ReadOnly::Disk));
    }
    match format {
        #[cfg(feature = "fat")]
        NewFileSystem::Fat => crate::fat::format(cache, options, seed),
        #[cfg(not(feature = "fat"))]
        NewFileSystem::Fat => Err(Error::NotBuilt(Kind::Fat32)),
        #[cfg(feature = "ext4")]
        NewFileSystem::Ext4 => crate::ext::format(cache, options, seed),
        #[cfg(not(feature = "ext4"))]
        NewFileSystem::Ext4 => Err(Error::NotBuilt(Kind::Ext4)),
    }?;
    cache.flush()?;
    probe::filesystem(cache)
}

/// Wipes the signatures of what the disk held: those at its start, and a GPT's copy at its end.
#[cfg(any(feature = "fat", feature = "ext4"))]
pub(crate) fn wipe(cache: &Cache) -> Result<()> {
    let zeroes = crate::memory::zeroes(
        cache.size().min(quod_block::Signature::REACH as u64),
        "wiping the disk",
    )?;
    cache.write(0, &zeroes)?;
    let tail = &zeroes[..zeroes.len().min(4096)];
    cache.write(cache.size() - tail.len() as u64, tail)
}

/// What sets a new filesystem's identifier apart. There is no source of randomness but two clocks.
fn seed(disk: &Disk, options: &Options) -> u128 {
    options.now().as_nanos() ^ u128::from(disk.runtime().now().as_nanos()) << 64
}
