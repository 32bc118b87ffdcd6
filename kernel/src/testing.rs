//! Running an appliance in `cargo test`: on the host, with no Xen.
//!
//! ```
//! use quod::{Access, System, fs::{MkfsOptions, NewFileSystem}, testing::Machine};
//!
//! let machine = Machine::new().ram_disk("xvda", 8 << 20);
//! machine.boot(async |system: System| {
//!     let storage = system.storage();
//!     storage.mkfs("xvda", &MkfsOptions::new(NewFileSystem::Fat)).await?;
//!     storage.mount("xvda", "/", Access::Write).await?;
//!     Ok(storage.write("/note", "kept").await?)
//! })?;
//! machine.boot(async |system: System| {
//!     system.storage().mount("xvda", "/", Access::Read).await?;
//!     assert_eq!(system.storage().read("/note").await?, b"kept");
//!     Ok(())
//! })?;
//! # quod::Result::<()>::Ok(())
//! ```

mod disk;

use alloc::{boxed::Box, format, rc::Rc, string::String, vec::Vec};
use core::time::Duration;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use quod_runtime::{Counters, Runtime};
use quod_storage::{Access, Storage};

use self::disk::{HostDisk, Sectors};
use crate::Result;
use crate::power::{Ending, Power};
use crate::stream::{Listener, Sockets};
use crate::system::{Parts, Platform, System};

/// A simulated guest, whose disks keep their content from one [boot](Self::boot) to the next.
///
/// Its time is simulated: it stands still while tasks work, and a sleep ends as soon as they all
/// wait. Its [counters](System::counters) are zero, and it has no pvSCSI units and no keyboard.
#[derive(Default)]
#[must_use]
pub struct Machine {
    disks: Vec<(String, Source)>,
    arguments: Option<&'static str>,
    boot_module: Option<&'static [u8]>,
    shutdown_after: Option<Duration>,
    streams: Rc<Sockets>,
}

enum Source {
    Ram(u64, Sectors),
    File(PathBuf, Access),
}

impl Machine {
    /// A machine with no disks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a disk of `bytes` zeroes. Only what is written to it takes memory.
    pub fn ram_disk(mut self, name: &str, bytes: u64) -> Self {
        let source = Source::Ram(bytes, Sectors::default());
        self.disks.push((name.into(), source));
        self
    }

    /// Adds a file as a disk, which [`Access::Write`] lets the appliance change in place. As on
    /// Xen, a QED image can grow only into the room that its file has.
    pub fn image_file(mut self, name: &str, path: impl AsRef<Path>, access: Access) -> Self {
        let source = Source::File(path.as_ref().into(), access);
        self.disks.push((name.into(), source));
        self
    }

    /// Sets what [`System::arguments`] gives.
    pub fn arguments(mut self, text: impl Into<String>) -> Self {
        self.arguments = Some(text.into().leak().trim()).filter(|text| !text.is_empty());
        self
    }

    /// Sets what [`System::boot_module`] gives.
    pub fn boot_module(mut self, content: impl Into<Vec<u8>>) -> Self {
        self.boot_module = Some(content.into().leak());
        self
    }

    /// Has the next [`System::stream`] of this name give `socket`, whose other end the test holds.
    ///
    /// Reading and writing it block the whole machine, so feed that end beforehand or from a
    /// thread.
    pub fn stream(self, name: &str, socket: UnixStream) -> Self {
        self.streams.borrow_mut().push((name.into(), socket));
        self
    }

    /// Acts as `xl shutdown` does, once each boot has been up for `uptime`.
    pub fn shut_down_after(mut self, uptime: Duration) -> Self {
        self.shutdown_after = Some(uptime);
        self
    }

    /// Runs `main`, and then unmounts and closes everything. It returns the first error, which is
    /// when a guest would exit with 1.
    ///
    /// # Panics
    /// If `main` does, or if every task waits for something that can never happen.
    pub fn boot(&self, main: impl AsyncFnOnce(System) -> Result) -> Result {
        let runtime = Runtime::simulated();
        let host = Host {
            runtime: runtime.clone(),
            booted: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            streams: self.streams.clone(),
        };
        let clock = host.clone();
        let mounting = quod_fs::Options::default().clock(Rc::new(move || clock.wall_clock()));
        let (storage, power) = (Storage::new(&runtime, mounting), Rc::<Power>::default());
        let system = System::new(Parts {
            platform: Box::new(host),
            storage: storage.clone(),
            power: power.clone(),
            arguments: self.arguments,
            boot_module: self.boot_module,
            is_worker: false,
        });
        if let Some(sleep) = self.shutdown_after.map(|uptime| runtime.sleep(uptime)) {
            runtime.spawn(async move {
                sleep.await;
                power.request(Ending::PowerOff);
            });
        }
        let outcome = runtime.run(async {
            self.attach_disks(&storage)?;
            let outcome = system.run(Box::pin(main(system.clone()))).await;
            outcome.and(storage.close_all().await.map_err(Into::into))
        });
        runtime.cancel_all();
        outcome
    }

    fn attach_disks(&self, storage: &Storage) -> Result {
        for (name, source) in &self.disks {
            let disk = match source {
                Source::Ram(bytes, sectors) => HostDisk::ram(storage.runtime(), *bytes, sectors),
                Source::File(path, access) => HostDisk::file(storage.runtime(), path, *access)
                    .map_err(|error| format!("cannot open {}: {error}", path.display()))?,
            };
            storage.attach(name, disk)?;
        }
        Ok(())
    }
}

quod_runtime::debug_by_name!(Machine);

#[derive(Clone)]
struct Host {
    runtime: Runtime,
    /// The wall clock when the boot began.
    booted: Duration,
    streams: Rc<Sockets>,
}

impl Platform for Host {
    fn uptime(&self) -> Duration {
        Duration::from_nanos(self.runtime.now().as_nanos())
    }

    fn wall_clock(&self) -> Duration {
        self.booted + self.uptime()
    }

    fn counters(&self) -> Counters {
        Counters::default()
    }

    fn listener(&self) -> Listener<'_> {
        Listener::Test(&self.streams)
    }

    #[cfg(feature = "pvscsi")]
    fn scsi_units(&self) -> Vec<quod_scsifront::Lun> {
        Vec::new()
    }
}
