//! Replacing a file's content, whole or not at all.

use alloc::boxed::Box;

use embedded_io_async::Read;

use quod_block::runtime::Boxed;

use crate::driver::memory;
use crate::path::{Location, resolve_target};
use crate::tree::draft::{Draft, Handle, Shape, Slot};
use crate::{Capability, Error, File, FileSystem, OpenOptions, Result, SetMetadata};

/// How much of a stream is written at once.
const PIECE_BYTES: u64 = 128 << 10;
/// The extra free space that is required before a file is emptied and overwritten in place.
const SPARE_BYTES: u64 = 64 << 10;

/// Why a file's content was not replaced.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ReplaceError<E> {
    /// The new content could not be had.
    #[error(transparent)]
    Content(E),
    /// The filesystem failed.
    #[error(transparent)]
    File(#[from] Error),
}

/// Replacing a file's content, whole or not at all.
///
/// The content goes to a new file beside the old one, with the same owner, mode, flags and
/// extended attributes, which takes the name only when it is whole. So there must be room for both, and any
/// other hard link keeps the old content. A symbolic link is followed, and a missing file is made.
/// These calls do not sync.
impl FileSystem {
    /// Makes `content` the whole of a file. If it fails or is dropped, the file is as it was.
    pub async fn replace(&self, path: impl AsRef<[u8]>, content: &[u8]) -> Result<()> {
        let write = async |file: File| file.write_at(0, content).await;
        let replaced = self.replace_with(path, write).await;
        replaced.map_err(|(ReplaceError::Content(error) | ReplaceError::File(error))| error)
    }

    /// [`replace`](Self::replace) with all that `source` gives. Returns how many bytes that was.
    pub async fn replace_from<R: Read>(
        &self,
        path: impl AsRef<[u8]>,
        mut source: R,
    ) -> Result<u64, ReplaceError<R::Error>> {
        let mut piece = memory::zeroes(PIECE_BYTES, "file data in transit")?;
        let (draft, handle) = self.draft_for(path.as_ref()).await?;
        let (file, mut len) = (handle.into_file(), 0);
        loop {
            match source.read(&mut piece).await {
                Ok(0) => break,
                Ok(count) => {
                    file.write_at(len, &piece[..count]).await?;
                    len += count as u64;
                }
                Err(error) => return Err(ReplaceError::Content(error)),
            }
        }
        drop(file);
        Ok(draft.publish().await.map(|_| len)?)
    }

    /// [`replace`](Self::replace) with what `write` puts into an empty file, which it must not keep.
    pub async fn replace_with<T, E>(
        &self,
        path: impl AsRef<[u8]>,
        write: impl AsyncFnOnce(File) -> Result<T, E>,
    ) -> Result<T, ReplaceError<E>> {
        let (draft, handle) = self.draft_for(path.as_ref()).await?;
        let written = write(handle.into_file().with_path(path)).await;
        let value = written.map_err(ReplaceError::Content)?;
        Ok(draft.publish().await.map(|_| value)?)
    }

    /// [`replace_with`](Self::replace_with), except that a file with other hard links shows the new
    /// content by all its names. That is copied into it once it is whole, and is known to fit.
    pub async fn overwrite_with<T, E>(
        &self,
        path: impl AsRef<[u8]>,
        write: impl AsyncFnOnce(File) -> Result<T, E>,
    ) -> Result<T, ReplaceError<E>> {
        let (draft, handle) = self.draft_for(path.as_ref()).await?;
        let written = write(handle.clone().into_file().with_path(&path)).await;
        let value = written.map_err(ReplaceError::Content)?;
        Box::pin(self.share(path.as_ref(), draft, handle)).await?;
        Ok(value)
    }

    async fn share(&self, path: &[u8], draft: Draft, new: Handle) -> Result {
        let old = draft.slot.find().await?.map(|old| old.metadata);
        let Some(old) = old.filter(|old| old.links > 1) else {
            drop(new);
            return draft.publish().await.map(drop);
        };
        // In scattered blocks, the second copy may need a larger map than the first.
        let taken = new.metadata().await?.allocated;
        let (needed, space) = (taken + taken / 32 + SPARE_BYTES, self.space().await?);
        if needed.saturating_sub(old.allocated) > space.free {
            return Err(Error::NoSpace);
        } else if space.room.is_some_and(|room| needed > room) {
            return Err(quod_block::Error::NoRoom.into());
        }
        let file = self
            .open_with(path, OpenOptions::new().truncate(true))
            .await?;
        (file.copy_from(&new.into_file(), 0, u64::MAX).await).map(drop)
    }

    #[inline(never)]
    fn draft_for<'a>(&'a self, path: &'a [u8]) -> Boxed<'a, Result<(Draft, Handle)>> {
        Box::pin(async move {
            let resolved =
                resolve_target(&self.shared().lock().await?, &Location::new(path)?, true).await?;
            match &resolved.found {
                Some((_, old)) if old.is_dir() => return Err(Error::IsADirectory),
                Some((_, old)) if !old.is_file() => return Err(Error::NotAFile),
                None if resolved.names_directory => return Err(Error::NotFound),
                _ => {}
            }
            let mut slot = Slot::of(self, &resolved)?;
            let Some(old) = slot.find().await? else {
                return Draft::new(slot, false, Shape::File).await;
            };
            // On FAT, keep the case of the stored name, whatever case the path has.
            let driver = self.shared().driver()?;
            if let Some(name) = driver.stored_name(old.handle.open.node()?).await? {
                slot.name = name.into_bytes();
            }
            let (draft, new) = Draft::new(slot, true, Shape::File).await?;
            new.take_flags(&old.handle).await?;
            for (name, value) in old.handle.attributes().await? {
                new.set_attribute(&name, Some(&value)).await?;
            }
            let mut changes = SetMetadata::new().mode(old.metadata.mode);
            if self.supports(Capability::Owners) {
                changes = changes.uid(old.metadata.uid).gid(old.metadata.gid);
            }
            new.set_metadata(changes).await?;
            Ok((draft, new))
        })
    }
}
