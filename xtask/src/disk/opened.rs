//! An image in the hands of a worker, and the rule for its backing files.
//!
//! The worker opens nothing. When it meets a backing name it asks, and the answer is made here.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use quod_storage::MAX_CHAIN_DEPTH;
use quod_worker::protocol::{Base, Content, Header, Reply, Request, Source};

use super::file::{open_locked, open_unlocked};
use super::lock::Access;
use super::worker::{Worker, out_of_turn, plain};
use crate::process::quote;

/// What a sandboxed worker calls the file. Its backing files are `base1`, `base2`, ...
pub(super) const DISK: &str = "disk";
/// The most backing names that a worker may ask about. It exceeds the depth of a chain because an
/// image can store several names for its one backing file.
const MAX_QUESTIONS: usize = 8 * MAX_CHAIN_DEPTH;

/// A format that the user can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    Raw,
    Qed,
    Qcow2,
    #[value(alias = "vpc")]
    Vhd,
}

impl Format {
    /// As a [`Header`] has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qed => "qed",
            Self::Qcow2 => "qcow2",
            Self::Vhd => "vhd",
        }
    }
}

/// How far an image is believed.
#[derive(clap::Args, Clone, Debug, Default)]
pub(super) struct Trust {
    /// The image's format. A raw disk is then taken as it is, whatever it starts with
    #[arg(long)]
    pub format: Option<Format>,
    /// The image is a stranger's: follow no backing name that is stored in it
    #[arg(long)]
    pub untrusted: bool,
    /// Give up after so long [default: when the worker has been silent for 300 s]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

/// An image that the user named.
#[derive(clap::Args, Clone, Debug, Default)]
pub(super) struct Image {
    /// The image: raw, QED, qcow2 or VHD
    pub file: PathBuf,
    /// Its backing file, in place of the name that it stores. Repeat this for each step of a chain
    #[arg(long = "backing", value_name = "FILE")]
    pub bases: Vec<PathBuf>,
    #[command(flatten)]
    pub trust: Trust,
}

impl Image {
    pub fn at(file: &Path) -> Self {
        let file = file.to_owned();
        Self {
            file,
            ..Self::default()
        }
    }

    pub fn name(&self) -> String {
        self.file.display().to_string()
    }

    pub fn is_raw(&self) -> bool {
        self.trust.format == Some(Format::Raw)
    }

    /// Opens and locks it for reading, in a sandbox of its own.
    pub fn read(&self) -> Result<Opened> {
        self.read_in(Worker::sandboxed(self.trust.timeout)?)
    }

    /// The same, where all of its content is going to be read.
    pub fn read_whole(&self) -> Result<Opened> {
        self.read_in(Worker::sandboxed_with_readers(self.trust.timeout)?)
    }

    fn read_in(&self, worker: Worker) -> Result<Opened> {
        let file = open_locked(&self.file, Access::Read)?;
        self.open_in(worker, file, Access::Read)
    }

    /// Hands its `file`, and the bases that the user gave, to a sandboxed `worker`.
    pub fn open_in(&self, mut worker: Worker, file: File, access: Access) -> Result<Opened> {
        worker.attach(DISK, &file, access)?;
        let mut disks = vec![(DISK.to_owned(), self.file.clone())];
        let mut locks = vec![file];
        for path in &self.bases {
            let (name, file) = (base_name(disks.len()), open_locked(path, Access::Read)?);
            worker.attach(&name, &file, Access::Read)?;
            disks.push((name, path.clone()));
            locks.push(file);
        }
        let mut opened = Opened::new(worker, disks, &self.trust)?;
        opened.locks = locks;
        Ok(opened)
    }

    /// The name of its format, if that is one that Quod only reads.
    pub fn read_only_format(&self) -> Result<Option<String>> {
        self.read_only_format_in(&mut Worker::sandboxed(self.trust.timeout)?)
    }

    fn read_only_format_in(&self, worker: &mut Worker) -> Result<Option<String>> {
        if self.is_raw() {
            return Ok(None);
        }
        // The worker would keep a reader's lock, which would stand in the way of the writer's.
        let file = open_unlocked(&self.file, Access::Read)?;
        worker.attach(DISK, &file, Access::Read)?;
        let header = header_of(worker, DISK).with_context(|| self.name())?;
        let header = header.filter(|header| !header.is_writable);
        Ok(header.map(|header| plain(&header.format)))
    }

    /// Refuses to change an image that is in a format that Quod only reads.
    pub fn require_writable_format(&self) -> Result<()> {
        self.require_writable_format_in(&mut Worker::sandboxed(self.trust.timeout)?)
    }

    /// The same, with a sandboxed `worker` of the caller's.
    pub fn require_writable_format_in(&self, worker: &mut Worker) -> Result<()> {
        match self.read_only_format_in(worker)? {
            None => Ok(()),
            Some(format) => bail!(
                "{} is a {format} image, which Quod only reads; write to an overlay: \
                 quod disk create NEW.qed --backing {}",
                self.name(),
                quote(&self.file.to_string_lossy())
            ),
        }
    }
}

fn header_of(worker: &mut Worker, disk: &str) -> Result<Option<Header>> {
    match worker.call(&Request::Header(disk.to_owned()))? {
        Reply::Header(header) => Ok(header),
        _ => Err(out_of_turn()),
    }
}

fn base_name(index: usize) -> String {
    format!("base{index}")
}

/// An image that a worker has as a disk.
pub(super) struct Opened {
    pub worker: Worker,
    source: Source,
    /// The worker's name and the path of the image, of each base that the user gave, and of each
    /// backing file that has been followed.
    disks: Vec<(String, PathBuf)>,
    /// The indices in `disks` of the given bases that no image has asked for yet.
    unused: std::ops::Range<usize>,
    untrusted: bool,
    locks: Vec<File>,
}

impl Opened {
    /// `disks` are what `worker` has: the image, and then the bases that the user gave.
    pub fn new(worker: Worker, disks: Vec<(String, PathBuf)>, trust: &Trust) -> Result<Self> {
        let mut opened = Self {
            worker,
            source: Source {
                disk: disks[0].0.clone(),
                raw: trust.format == Some(Format::Raw),
                bases: Vec::new(),
            },
            unused: 1..disks.len(),
            disks,
            untrusted: trust.untrusted,
            locks: Vec::new(),
        };
        if let Some(stated) = trust.format.map(Format::name) {
            let name = opened.disks[0].1.display().to_string();
            let header = opened.header().with_context(|| name.clone())?;
            let found = header.map_or("raw".to_owned(), |header| plain(&header.format));
            ensure!(found == stated, "{name} is {found}, not {stated}");
        }
        Ok(opened)
    }

    /// The image's header, unless it is raw. No backing file is needed for this.
    pub fn header(&mut self) -> Result<Option<Header>> {
        match self.source.raw {
            true => Ok(None),
            false => header_of(&mut self.worker, &self.source.disk),
        }
    }

    /// What the worker calls the disk that holds the image.
    pub fn disk(&self) -> String {
        self.source.disk.clone()
    }

    /// Requires a new image to have this `format` and no backing file. A malicious source image may
    /// have compromised the worker that wrote it, so call this with a different worker.
    pub fn require_alone(&mut self, format: Format) -> Result<()> {
        let is_alone = |it: Header| it.format == format.name() && it.backing.is_none();
        ensure!(
            self.header()?.is_some_and(is_alone),
            "the worker changed the new image's header"
        );
        Ok(())
    }

    pub fn content(&mut self) -> Result<Content> {
        match self.ask(Request::Content)? {
            Reply::Content(content) => Ok(content),
            _ => Err(out_of_turn()),
        }
    }

    /// Sends a request that reads through the image, again for each backing file that it needs.
    pub fn ask(&mut self, request: impl Fn(Source) -> Request) -> Result<Reply> {
        loop {
            let reply = self.worker.call(&request(self.source.clone()))?;
            let Reply::NeedsBase { host, name } = reply else {
                if let Some((_, path)) = self.disks[self.unused.clone()].first() {
                    let path = path.display();
                    bail!(
                        "--backing {path} is not used: no image in the chain names one more file"
                    );
                }
                return Ok(reply);
            };
            ensure!(
                self.source.bases.len() < MAX_QUESTIONS,
                "its chain has more than {MAX_CHAIN_DEPTH} images"
            );
            let disk = match self.unused.next() {
                Some(given) => Ok(self.disks[given].0.clone()),
                None if self.untrusted => bail!(
                    "it names the backing file \"{}\", and no name in an untrusted image is \
                     followed; --backing FILE gives the base",
                    plain(&name)
                ),
                None => self.follow(&host, &name).map_err(|why| format!("{why:#}")),
            };
            self.source.bases.push(Base { host, name, disk });
        }
    }

    /// Attaches the file that the image on the device `host` calls `name`, and returns its disk's
    /// name. As in QEMU, a relative name starts from the folder of the image.
    fn follow(&mut self, host: &str, name: &str) -> Result<String> {
        let host = host.split('.').next().unwrap_or(host);
        let image = self.disks.iter().find(|(disk, _)| disk == host);
        let path = image.ok_or_else(out_of_turn)?.1.with_file_name(name);
        let wanted = identity(&path).with_context(|| format!("{path:?}"))?;
        // The same file keeps its name, which is how the worker notices a loop.
        let is_same = |(_, known): &&(_, PathBuf)| identity(known).is_ok_and(|it| it == wanted);
        if let Some((disk, _)) = self.disks.iter().find(is_same) {
            return Ok(disk.clone());
        }
        let (disk, file) = (
            base_name(self.disks.len()),
            open_locked(&path, Access::Read)?,
        );
        // An image can name any file of this machine, and have it show through.
        eprintln!("Reading the backing file {path:?}.");
        self.worker.attach(&disk, &file, Access::Read)?;
        self.disks.push((disk.clone(), path));
        self.locks.push(file);
        Ok(disk)
    }

    /// The image's file and its backing files, which a copy must neither read nor replace.
    pub fn identities(&self) -> Vec<Identity> {
        let paths = self.disks.iter();
        paths.filter_map(|(_, path)| identity(path).ok()).collect()
    }
}

/// The device and the inode of a file of this machine.
pub(super) type Identity = (u64, u64);

fn identity(path: &Path) -> std::io::Result<Identity> {
    path.metadata().map(|file| (file.dev(), file.ino()))
}
