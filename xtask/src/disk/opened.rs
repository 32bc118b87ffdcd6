//! A file of this machine as a disk of the guest's own storage code, with its backing files.

use std::cell::RefCell;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use quod_block::Format;
use quod_block::runtime::Runtime;
use quod_fs::{Contents, FileSystem};
use quod_storage::{Device, Error, ImageInfo, Storage};

use super::file::{FileDisk, open_locked};
use super::lock::Access;
use super::task::text;
use crate::process::quote;

/// What the storage code calls the file. Its backing files are `base1`, `base2`, ...
pub(super) const DISK: &str = "disk";
const CACHE_BYTES: usize = 64 << 20;

/// How filesystems are made and mounted on this machine.
pub(super) fn file_system_options() -> quod_fs::Options {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let options = quod_fs::Options::default().cache_bytes(CACHE_BYTES);
    options.clock(Rc::new(now))
}

/// A storage namespace whose one disk is a file.
pub(super) struct Opened {
    pub storage: Storage,
    access: Access,
    /// The file, and then each backing file that has been needed.
    files: Rc<RefCell<Vec<PathBuf>>>,
}

impl Opened {
    /// Opens and locks the file at `path` for reading.
    pub fn read(path: &Path) -> Result<Self> {
        Self::over(open_locked(path, Access::Read)?, path, Access::Read)
    }

    /// Takes a file that is open already. Backing files are looked for beside `path`.
    pub fn over(file: File, path: &Path, access: Access) -> Result<Self> {
        let runtime = Runtime::simulated();
        let storage = Storage::new(&runtime, file_system_options());
        let disk = FileDisk::padded(&runtime, file, access)?;
        storage.attach(DISK, disk).map_err(text)?;

        let files = Rc::new(RefCell::new(vec![path.to_owned()]));
        let known = files.clone();
        storage.set_backing_finder(move |storage: &Storage, host: &str, name: &str| {
            attach_backing(storage, &mut known.borrow_mut(), host, name)
                .map_err(|error| format!("{error:#}"))
        });
        Ok(Self {
            storage,
            access,
            files,
        })
    }

    /// Runs the storage code's tasks until `work` ends.
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.storage.runtime().run(work)
    }

    /// The header of the image in the file, unless it is raw.
    pub fn image(&self) -> Result<Option<ImageInfo>> {
        self.wait(self.storage.image_info(DISK)).map_err(text)
    }

    /// What a guest would see through the image, or the file itself if it is raw.
    pub fn contents(&self) -> Result<Device> {
        let name = match self.image()? {
            // Nothing at its start marks it, so it has to be asked for by name.
            Some(image) if image.is_fixed => &format!("{DISK}.vhd"),
            _ => DISK,
        };
        let contents = self.storage.open_contents(name, quod_storage::Access::Read);
        self.wait(contents).map_err(text)
    }

    /// Names each backing file that has been opened. An image from a stranger can name any file of
    /// this machine, and have it show through.
    pub fn report_backing_files(&self) {
        for file in &self.files.borrow()[1..] {
            eprintln!("Reading the backing file {file:?}.");
        }
    }

    /// Mounts the filesystem in the file, or that in the given partition.
    pub fn mount(&self, partition: Option<u32>) -> Result<FileSystem> {
        let device = match self.image()? {
            // A fixed VHD is a raw disk with a footer, and as that it can be written.
            Some(image) if !image.is_fixed => self.contents()?.name().to_owned(),
            _ => DISK.to_owned(),
        };
        self.report_backing_files();
        let access = match self.access {
            Access::Read => quod_storage::Access::Read,
            Access::Write => quod_storage::Access::Write,
        };
        let mount = |device: &str| self.wait(self.storage.mount(device, "/", access));
        let mounted = match partition {
            Some(number) => mount(&format!("{device}.p{number}")),
            None => mount(&device).or_else(|error| match error {
                Error::WhichPartition { .. } => {
                    mount(&self.wait(self.largest_partition(&device)).ok_or(error)?)
                }
                _ => Err(error),
            }),
        };
        let files = mounted.map_err(text)?.file_system().clone();
        if let Some(reason) = files.read_only() {
            ensure!(self.access == Access::Read, "it is read-only: {reason}");
        }
        Ok(files)
    }

    /// The largest partition that has a filesystem, which on a system's disk is the root.
    async fn largest_partition(&self, device: &str) -> Option<String> {
        let mut found = Vec::new();
        for name in self.storage.partitions(device).await.ok()? {
            let partition = self.storage.open_device(&name, quod_storage::Access::Read);
            if let Ok(partition) = partition.await
                && let Ok(Contents::FileSystem(kind)) = quod_fs::probe(partition.disk()).await
            {
                let label = format!("{} ({kind})", name.rsplit_once(".p")?.1);
                found.push((partition.disk().info().size(), name, label));
            }
        }
        let (_, name, label) = found.iter().max_by_key(|(size, ..)| size)?;
        let labels = Vec::from_iter(found.iter().map(|(.., label)| &**label)).join(", ");
        eprintln!("Using partition {label}, the largest of {labels}; --partition names another.");
        Some(name.clone())
    }

    /// Unmounts and commits everything.
    pub fn close(self) -> Result<()> {
        self.wait(self.storage.close_all()).map_err(text)
    }
}

impl Drop for Opened {
    /// Disks and tasks would otherwise keep the files open and locked.
    fn drop(&mut self) {
        _ = self.wait(self.storage.close_all());
        self.storage.runtime().cancel_all();
    }
}

/// Attaches the file that the image on the device `host` calls `name`, and returns its disk's
/// name. As in QEMU, a relative name starts from the folder of the image.
fn attach_backing(
    storage: &Storage,
    files: &mut Vec<PathBuf>,
    host: &str,
    name: &str,
) -> Result<String> {
    let disk_name = |index| match index {
        0 => DISK.to_owned(),
        _ => format!("base{index}"),
    };
    let host_disk = host.split('.').next().unwrap_or(host);
    let image = (0..files.len()).find(|&index| disk_name(index) == host_disk);
    let path = files[image.unwrap_or(0)].with_file_name(name);
    let real = path.canonicalize().with_context(|| format!("{path:?}"))?;
    // The same file keeps its name, which is how the storage code notices a loop.
    let is_same = |file: &PathBuf| file.canonicalize().is_ok_and(|file| file == real);
    if let Some(index) = files.iter().position(is_same) {
        return Ok(disk_name(index));
    }
    let file = open_locked(&path, Access::Read)?;
    let disk = FileDisk::padded(storage.runtime(), file, Access::Read)?;
    let name = disk_name(files.len());
    storage.attach(&name, disk).map_err(text)?;
    files.push(path);
    Ok(name)
}

/// Refuses to change an image that is in a format that Quod only reads.
pub(super) fn require_writable_format(path: &Path) -> Result<()> {
    let name = path.display();
    let image = Opened::read(path)?.image();
    match image.with_context(|| name.to_string())? {
        Some(image) if image.format != Format::Qed && !image.is_fixed => bail!(
            "{name} is {}, which Quod only reads; write to an overlay: \
             quod disk create NEW.qed --backing {}",
            image.format.name(),
            quote(&path.to_string_lossy())
        ),
        _ => Ok(()),
    }
}
