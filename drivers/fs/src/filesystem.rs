//! The handle to a mounted filesystem.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use quod_block::Disk;
use quod_block::runtime::Boxed;
use quod_fs_driver::{
    Capability, Entry, Error, Identity, Kind, New, ReadOnly, Result, Space, Special, memory,
};

use crate::file::File;
use crate::finish::Finish;
use crate::mount::{Mount, Owner};
use crate::names::{self, Removal};
use crate::options::{OpenOptions, Options};
use crate::path::{Location, find, resolve};
use crate::path_like::PathLike;
use crate::read_dir::ReadDir;

/// A mounted filesystem. Clones share it.
///
/// Paths start with `/`, which is this filesystem's root, for symbolic links too. A name need not
/// be UTF-8: every call takes its path as text or as bytes.
///
/// Changes are durable after [`sync`](Self::sync), which also happens by itself five seconds after
/// a change. Dropping the last clone and the last [`File`] unmounts, but can only log a failure.
#[derive(Clone)]
pub struct FileSystem(pub(crate) Rc<Owner>);

/// The mount as a whole.
impl FileSystem {
    /// Mounts the filesystem that starts at the first byte of `disk`. Nothing else may write to
    /// the disk until it is unmounted. It writes nothing before the first change, unless it has to
    /// recover from a crash.
    ///
    /// Dropping the future unmounts again, in the background.
    pub async fn mount(disk: &Disk, options: &Options) -> Result<Self> {
        let work = Box::pin(Mount::start(disk.clone(), options.clone()));
        Ok(Self(Rc::new(Finish::new(disk.runtime(), work).await?)))
    }

    /// Its format.
    pub fn kind(&self) -> Kind {
        self.shared().kind
    }

    /// Why it was mounted read-only, if it was.
    pub fn read_only(&self) -> Option<&ReadOnly> {
        self.shared().read_only.as_ref()
    }

    /// Why what it shows may be wrong, if it may.
    pub fn warning(&self) -> Option<&'static str> {
        self.shared().warning
    }

    /// Whether it can keep `what`.
    pub fn supports(&self, what: Capability) -> bool {
        self.shared().supports(what)
    }

    /// Whether both are one mount.
    pub fn is_same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    /// Its label, which is empty if it has none.
    pub async fn label(&self) -> Result<String> {
        Ok(self.identity().await?.label)
    }

    /// Its label and its UUID or serial number.
    pub async fn identity(&self) -> Result<Identity> {
        self.shared().lock().await?.identity().await
    }

    /// How large it is, and how much is free.
    pub async fn space(&self) -> Result<Space> {
        let mut space = self.shared().lock().await?.space().await?;
        space.room = self.shared().disk()?.room();
        Ok(space)
    }

    /// Makes every change so far durable. Once a write has failed, this and every other call keep
    /// failing.
    pub async fn sync(&self) -> Result<()> {
        self.shared().sync().await
    }

    /// Syncs, marks the filesystem clean, and lets go of the disk, which it does even if the sync
    /// fails. Later calls on clones and files give [`Error::Unmounted`], but if this one failed,
    /// another `unmount` gives its error again.
    pub async fn unmount(&self) -> Result<()> {
        self.shared().unmount().await
    }

    pub(crate) fn shared(&self) -> &Rc<Mount> {
        &self.0.0
    }
}

/// Files.
impl FileSystem {
    /// Opens a file that exists.
    pub async fn open(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        self.open_path(path.path_bytes(), OpenOptions::new()).await
    }

    /// Makes a file, or empties the one that is there.
    pub async fn create(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        let how = OpenOptions::new().create(true).truncate(true);
        self.open_path(path.path_bytes(), how).await
    }

    /// Opens a file, making it first if it is not there.
    pub async fn open_or_create(&self, path: &(impl PathLike + ?Sized)) -> Result<File> {
        self.open_path(path.path_bytes(), OpenOptions::new().create(true))
            .await
    }

    /// Opens a file as `options` say.
    pub async fn open_with(&self, path: impl AsRef<[u8]>, options: OpenOptions) -> Result<File> {
        self.open_path(path.as_ref(), options).await
    }

    /// Reads a whole file.
    pub async fn read(&self, path: &(impl PathLike + ?Sized)) -> Result<Vec<u8>> {
        let file = self.open(path).await?;
        let len = file.len().await?;
        // A small file cannot exhaust the heap, and the check would cost more than reading it.
        if len > 4096 {
            memory::ensure(len, "the whole file")?;
        }
        let mut content = memory::zeroes(len, "the whole file")?;
        let len = file.read_at(0, &mut content).await?;
        content.truncate(len);
        Ok(content)
    }

    /// Makes `content` the whole of a file. Dropping the future may leave only the start of it.
    pub async fn write(&self, path: &(impl PathLike + ?Sized), content: &[u8]) -> Result<()> {
        self.create(path).await?.write_at(0, content).await
    }

    /// Adds `content` to the end of a file, making that first if it is not there.
    pub async fn append(&self, path: impl AsRef<[u8]>, content: &[u8]) -> Result<()> {
        let file = self.open_path(path.as_ref(), OpenOptions::new().create(true));
        file.await?.append(content).await.map(drop)
    }

    async fn open_path(&self, path: &[u8], how: OpenOptions) -> Result<File> {
        Ok(self
            .open_at(Location::new(path)?, how)
            .await?
            .with_path(path))
    }

    pub(crate) async fn open_at(&self, location: Location, how: OpenOptions) -> Result<File> {
        let open =
            (self.shared()).finish(async move |driver| names::open(driver, &location, how).await);
        Ok(File::new(self.0.clone(), open.await?, Vec::new()))
    }
}

/// Directories and names.
impl FileSystem {
    /// A directory's entries, sorted by name, without `.` and `..`.
    pub async fn list(&self, path: &(impl PathLike + ?Sized)) -> Result<Vec<Entry>> {
        const BATCH: usize = 256;
        let (mut directory, mut entries) =
            (self.read_directory(path.path_bytes()).await?, Vec::new());
        while let Some(entry) = directory.next().await? {
            if entries.len() % BATCH == BATCH - 1 {
                // The vector may have to double before the next check.
                let bytes = 2 * (entries.len() + BATCH) * size_of::<Entry>();
                memory::ensure(bytes as u64, "the directory's listing")?;
            }
            entries.push(entry);
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// A directory's entries, a few at a time and in the disk's order.
    pub async fn read_dir(&self, path: impl AsRef<[u8]>) -> Result<ReadDir> {
        self.read_directory(path.as_ref()).await
    }

    /// Makes a directory, whose parent must exist.
    pub async fn create_dir(&self, path: &(impl PathLike + ?Sized)) -> Result<()> {
        self.create_at(Location::new(path.path_bytes())?, None)
            .await
    }

    /// The same as [`create_dir`](Self::create_dir).
    #[deprecated(note = "use `create_dir`")]
    pub async fn create_dir_bytes(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create_at(Location::new(path.as_ref())?, None).await
    }

    /// Makes a device node, pipe or socket, with mode 0644.
    pub async fn create_special(&self, path: impl AsRef<[u8]>, special: Special) -> Result<()> {
        self.create_at(Location::new(path.as_ref())?, Some(special))
            .await
    }

    /// Makes `link` a symbolic link to `target`, which need not exist.
    pub async fn symlink(&self, target: impl AsRef<[u8]>, link: impl AsRef<[u8]>) -> Result<()> {
        self.symlink_at(target.as_ref().into(), Location::new(link.as_ref())?)
            .await
    }

    /// Makes `link` another name for `original`, which is not followed if it is a symbolic link.
    pub async fn hard_link(
        &self,
        original: impl AsRef<[u8]>,
        link: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.link_at(
            Location::new(original.as_ref())?,
            Location::new(link.as_ref())?,
        )
        .await
    }

    /// Removes a file that is not open, a symbolic link, or an empty directory.
    pub async fn remove(&self, path: &(impl PathLike + ?Sized)) -> Result<()> {
        self.remove_at(Location::new(path.path_bytes())?, Removal::Either)
            .await
    }

    /// Removes anything but a directory or a file that is open.
    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove_at(Location::new(path.as_ref())?, Removal::File)
            .await
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove_at(Location::new(path.as_ref())?, Removal::Directory)
            .await
    }

    /// Moves a file or directory. A file may replace another that is not open; a directory is never
    /// replaced.
    pub async fn rename(
        &self,
        from: &(impl PathLike + ?Sized),
        to: &(impl PathLike + ?Sized),
    ) -> Result<()> {
        let (from, to) = (from.path_bytes(), to.path_bytes());
        self.rename_at(Location::new(from)?, Location::new(to)?)
            .await
    }

    /// The same as [`rename`](Self::rename).
    #[deprecated(note = "use `rename`")]
    pub async fn rename_bytes(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.rename(from.as_ref(), to.as_ref()).await
    }

    /// Where a symbolic link points, with U+FFFD for bytes that are not UTF-8.
    #[deprecated(note = "use `link_target`")]
    pub async fn read_link(&self, path: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.link_target(path).await?).into())
    }

    /// The same as [`link_target`](Self::link_target).
    #[deprecated(note = "use `link_target`")]
    pub async fn read_link_bytes(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.link_target(path).await
    }

    /// Where a symbolic link points.
    pub async fn link_target(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.read_link_at(&Location::new(path.as_ref())?).await
    }

    /// The path to the same file that has no symbolic link, `.` or `..` in it.
    pub async fn canonicalize(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let location = Location::new(path.as_ref())?;
        let resolved = resolve(&self.shared().lock().await?, &location, true).await?;
        resolved.existing()?;
        Ok(if resolved.canonical.is_empty() {
            b"/".into()
        } else {
            resolved.canonical
        })
    }

    #[inline(never)]
    fn read_directory<'a>(&'a self, path: &'a [u8]) -> Boxed<'a, Result<ReadDir>> {
        Box::pin(async move {
            let (location, driver) = (Location::new(path)?, self.shared().lock().await?);
            let (node, metadata) = find(&driver, &location, true).await?;
            if !metadata.is_dir() {
                return Err(Error::NotADirectory);
            }
            Ok(ReadDir::new(self.0.clone(), self.shared().open(node)))
        })
    }

    /// Makes a special file, or else a directory.
    pub(crate) fn create_at(&self, location: Location, special: Option<Special>) -> Finish<Result> {
        let new = special.map_or(New::Directory, New::Special);
        (self.shared())
            .finish(async move |driver| names::create(driver, &location, new).await.map(drop))
    }

    pub(crate) fn symlink_at(&self, target: Vec<u8>, link: Location) -> Finish<Result> {
        (self.shared()).finish(async move |driver| {
            names::create(driver, &link, New::Symlink(&target))
                .await
                .map(drop)
        })
    }

    pub(crate) fn link_at(&self, original: Location, link: Location) -> Finish<Result> {
        (self.shared()).finish(async move |driver| names::link(driver, &original, &link).await)
    }

    pub(crate) fn remove_at(&self, location: Location, removal: Removal) -> Finish<Result> {
        (self.shared()).finish(async move |driver| names::remove(driver, &location, removal).await)
    }

    fn rename_at(&self, from: Location, to: Location) -> Finish<Result> {
        (self.shared()).finish(async move |driver| names::rename(driver, &from, &to).await)
    }

    #[inline(never)]
    pub(crate) fn read_link_at<'a>(&'a self, location: &'a Location) -> Boxed<'a, Result<Vec<u8>>> {
        Box::pin(async move {
            let driver = self.shared().lock().await?;
            let (link, metadata) = find(&driver, location, false).await?;
            if !metadata.is_symlink() {
                return Err(Error::NotALink);
            }
            driver.read_link(&link).await
        })
    }
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileSystem")
            .field("kind", &self.kind())
            .field("read_only", &self.shared().read_only)
            .finish_non_exhaustive()
    }
}
