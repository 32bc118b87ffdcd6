//! The handle to a mounted filesystem.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use quod_block::Disk;

use crate::server::Client;
use crate::volume::{Open, Volume};
use crate::{
    Entry, Error, File, Kind, MAX_PATH, Metadata, Options, ReadOnly, Result, Space, memory, reply,
};

/// A mounted filesystem. Clones share it.
///
/// Paths start with `/`, which is this filesystem's root, for symbolic links too. Changes are
/// durable after [`sync`](Self::sync), which also happens by itself five seconds after a change.
/// Dropping the last clone and the last [`File`] unmounts, but can only log a failure.
#[derive(Clone)]
pub struct FileSystem(pub(crate) Rc<Mount>);

pub(crate) struct Mount {
    pub client: Client,
    pub chunk_bytes: usize,
    kind: Kind,
    read_only: Option<ReadOnly>,
}

impl FileSystem {
    /// Mounts the filesystem that starts at the first byte of `disk`. Nothing else may write to
    /// the disk until it is unmounted. It writes nothing before the first change, unless it has to
    /// recover from a crash.
    ///
    /// Dropping the future unmounts again, in the background.
    pub async fn mount(disk: &Disk, options: &Options) -> Result<Self> {
        let (client, kind, read_only) = Client::mount(disk, options).await?;
        Ok(Self(Rc::new(Mount {
            client,
            chunk_bytes: options.chunk_bytes(),
            kind,
            read_only,
        })))
    }

    /// Its format.
    pub fn kind(&self) -> Kind {
        self.0.kind
    }

    /// Why it was mounted read-only, if it was.
    pub fn read_only(&self) -> Option<&ReadOnly> {
        self.0.read_only.as_ref()
    }

    /// Opens a file that exists.
    pub async fn open(&self, path: &str) -> Result<File> {
        self.open_file(path, Open::Existing).await
    }

    /// Makes a file, or empties the one that is there.
    pub async fn create(&self, path: &str) -> Result<File> {
        self.open_file(path, Open::Empty).await
    }

    /// Opens a file, making it first if it is not there.
    pub async fn open_or_create(&self, path: &str) -> Result<File> {
        self.open_file(path, Open::OrCreate).await
    }

    /// Reads a whole file.
    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        let file = self.open(path).await?;
        let len = file.len().await?;
        memory::ensure(len, "the whole file")?;
        let mut content = memory::zeroes(len, "the whole file")?;
        let len = file.read_at(0, &mut content).await?;
        content.truncate(len);
        Ok(content)
    }

    /// Makes `content` the whole of a file. Dropping the future may leave only the start of it.
    pub async fn write(&self, path: &str, content: &[u8]) -> Result<()> {
        self.create(path).await?.write_at(0, content).await
    }

    /// A directory's entries, sorted by name, without `.` and `..`.
    pub async fn list(&self, path: &str) -> Result<Vec<Entry>> {
        self.at(path, |volume, path| volume.list(path)).await
    }

    /// The facts about a file or directory. A symbolic link is followed.
    pub async fn metadata(&self, path: &str) -> Result<Metadata> {
        self.at(path, |volume, path| volume.metadata(path)).await
    }

    /// Where a symbolic link points.
    pub async fn read_link(&self, path: &str) -> Result<String> {
        self.at(path, |volume, path| volume.read_link(path)).await
    }

    /// Makes a directory, whose parent must exist.
    pub async fn create_dir(&self, path: &str) -> Result<()> {
        self.at(path, |volume, path| volume.create_dir(path)).await
    }

    /// Removes a file that is not open, a symbolic link, or an empty directory.
    pub async fn remove(&self, path: &str) -> Result<()> {
        self.at(path, |volume, path| volume.remove(path)).await
    }

    /// Moves a file or directory. A file may replace another that is not open; a directory is never
    /// replaced.
    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let to = checked(to)?;
        self.at(from, move |volume, from| volume.rename(from, &to))
            .await
    }

    /// How large it is, and how much is free.
    pub async fn space(&self) -> Result<Space> {
        self.0.client.call(|volume| volume.space()).await
    }

    /// Makes every change so far durable. Once it has failed, it and every other call keep failing.
    pub async fn sync(&self) -> Result<()> {
        self.0.client.call(|volume| volume.sync()).await
    }

    /// Syncs, marks the filesystem clean, and lets go of the disk, which it does even if the sync
    /// fails. Later calls on clones and files give [`Error::Unmounted`].
    pub async fn unmount(&self) -> Result<()> {
        let (reply, answer) = reply::channel();
        let job = move |volume: &mut Volume| reply.send(volume.unmount());
        self.0.client.post(Box::new(job));
        answer.await
    }

    async fn open_file(&self, path: &str, how: Open) -> Result<File> {
        // The job makes the `File`, so that it is closed even if nobody receives it.
        let this = self.clone();
        self.at(path, move |volume, path| {
            Ok(File::new(this, volume.open(path, how)?))
        })
        .await
    }

    async fn at<T: 'static>(
        &self,
        path: &str,
        job: impl FnOnce(&mut Volume, &str) -> Result<T> + 'static,
    ) -> Result<T> {
        let path = checked(path)?;
        self.0.client.call(move |volume| job(volume, &path)).await
    }
}

fn checked(path: &str) -> Result<String> {
    if path.len() > MAX_PATH {
        Err(Error::PathTooLong)
    } else if !path.starts_with('/') {
        Err(Error::InvalidPath("a path must start with /"))
    } else if path.contains('\0') {
        Err(Error::InvalidPath("a path cannot hold a NUL"))
    } else {
        Ok(path.into())
    }
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileSystem")
            .field("kind", &self.0.kind)
            .field("read_only", &self.0.read_only)
            .finish_non_exhaustive()
    }
}
