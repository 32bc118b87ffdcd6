//! `tar c` and `tar x`.

use alloc::vec::Vec;

use quod_fs::io::{ErrorKind, ErrorType, Read, Write};
use quod_fs::tar::{self, Archiver, Reader, Writer};
use quod_fs::{File, Report, TreeOptions};
use quod_storage::{
    About, Access, Mount,
    path::{display, normalize, split_last, within},
};

use super::{
    copy::warn_of_mounts,
    losses::{Losses, observer},
    stream::{Endpoint, chunk_size},
};
use crate::{
    error::{Error, Result, Usage},
    names::Name,
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
};

pub async fn create(shell: &Shell, mut arguments: Arguments) -> Result {
    let first = arguments.optional_word()?.ok_or(Usage::Missing("PATH"))?;
    let mut words = arguments.words("TO")?;
    words.insert(0, first);
    let to = shell.name(&words.remove(words.len() - 1).text).await;
    // The trees are found first, so that a mistyped PATH overwrites nothing.
    let trees = trees(shell, shell.paths(&words).await?).await?;
    let (name, length) = match to {
        Name::Device(name) => {
            let device = Endpoint::Device(shell.device(&name, Access::Write).await?);
            let name = device.name().into();
            (name, archive(shell, &trees, device, None).await?)
        }
        Name::Path(path) => (display(&path), archive_to_file(shell, &trees, &path).await?),
    };
    shell.print(format_args!("{name}: wrote {length} bytes"));
    Ok(())
}

pub async fn extract(shell: &Shell, mut arguments: Arguments) -> Result {
    let word = arguments.optional_word()?.ok_or(Usage::Missing("FROM"))?;
    let root = shell.path(&arguments.last("PATH")?);
    let from = match shell.name(&word.text).await {
        Name::Path(_) => Name::Path(shell.only_path(&word).await?),
        device => device,
    };
    let (source, progress) = (
        Endpoint::source(shell, from).await?,
        Progress::of_tree(shell),
    );
    let tape = Tape::new(&source, source.size().await?, &progress);
    let reader = Reader::with_capacity(tape, chunk_size(shell));
    let reader = shell.terminal.interruptible(reader).await?;
    let mut reader = reader.map_err(|error| explain(error, &source, None))?;
    if reader.is_blank() && matches!(source, Endpoint::Device(_)) {
        return Err(explain(
            tar::Error::NotAnArchive("only zeroes"),
            &source,
            None,
        ));
    }
    shell.storage.create_dir_all(&root[..]).await?;
    let root = shell.storage.canonicalize(&root[..]).await?;
    let options = TreeOptions::new().progress(observer(shell, &progress, &root, false));
    let (restorer, mount) = shell.storage.restorer(&root, options).await?;
    let report = tar::extract(&mut reader, restorer);
    let (report, first_failure) = match shell.terminal.interruptible(report).await? {
        Ok(report) => (report, None),
        Err(tar::Error::Incomplete { first, report }) => (*report, Some(*first)),
        Err(error) => (Report::default(), Some(error)),
    };
    let mut losses = Losses::default();
    losses.add(report, &root);
    progress.erase();
    let reported = losses.report(shell, &root);
    first_failure.map_or(reported, |error| Err(explain(error, &source, Some(&mount))))
}

/// A path to archive, and its name in the archive.
struct Tree {
    path: Vec<u8>,
    name: Vec<u8>,
}

/// Decides what each path is called in the archive. A single path becomes the archive's root.
/// Several are named relative to the deepest directory that holds them all.
async fn trees(shell: &Shell, paths: Vec<Vec<u8>>) -> Result<Vec<Tree>> {
    if let [only] = &paths[..] {
        let path = shell.storage.canonicalize(&only[..]);
        let (path, name) = (shell.interruptible(path).await?, Vec::new());
        return Ok([Tree { path, name }].into());
    }
    let mut top = normalize(&paths[0])?;
    for path in &paths {
        shell.storage.symlink_metadata(&path[..]).await?;
        let path = normalize(path)?;
        while within(split_last(&path).0, &top).is_none() {
            top.truncate(split_last(&top).0.len());
        }
    }
    let tree = |path: Vec<u8>| {
        let name = Vec::from(&normalize(&path)?[top.len()..]);
        let name = name.strip_prefix(b"/").unwrap_or(&name).into();
        Ok(Tree { path, name })
    };
    paths.into_iter().map(tree).collect()
}

async fn archive_to_file(shell: &Shell, trees: &[Tree], path: &[u8]) -> Result<u64> {
    let old = Endpoint::existing_file(shell, path).await?;
    for tree in trees {
        if let (Some(old), Ok(Some(source))) =
            (&old, Endpoint::existing_file(shell, &tree.path).await)
            && old.is_same_file(&source)
        {
            return Err(Error::CopyOntoItself(display(&tree.path), display(path)));
        }
    }
    drop(old);
    let write = async |file: File| {
        archive(
            shell,
            trees,
            Endpoint::File(file, display(path)),
            Some(path),
        )
        .await
    };
    Endpoint::overwrite(shell, path, write).await
}

/// `path` is that of the archive, if it is a file. Returns the archive's length.
async fn archive(
    shell: &Shell,
    trees: &[Tree],
    target: Endpoint,
    path: Option<&[u8]>,
) -> Result<u64> {
    // The archive must not include itself, so note its mount and two inodes: that of the file that
    // it replaces, and that of the new file being written.
    let (mut own, mut capacity) = (None, u64::MAX);
    match (&target, path) {
        (Endpoint::File(file, name), Some(path)) => {
            let old = shell.storage.metadata(path).await?.inode;
            let new = file.metadata().await.about(name)?.inode;
            own = Some((shell.storage.locate_bytes(path)?.0, old, new));
        }
        _ => capacity = target.size().await?,
    }
    let (progress, terminal) = (Progress::of_tree(shell), &shell.terminal);
    let writer = Writer::with_capacity(Tape::new(&target, capacity, &progress), chunk_size(shell));
    let writer = writer.map_err(|error| explain(error, &target, None))?;
    let mut archiver = Archiver::new(writer.pad_within(capacity));
    for tree in trees {
        let mounts = warn_of_mounts(shell, &tree.path)?;
        let mut walk = shell.storage.walk(&tree.path[..]).await?;
        let own = own.as_ref();
        let own = own.filter(|it| it.0.file_system().is_same(walk.mount().file_system()));
        while let Some(entry) = shell.interruptible(walk.next()).await? {
            let leave_out = |what| {
                progress.erase();
                let path = display(&entry.path);
                shell.print(format_args!("warning: {path} is {what}, and is left out"));
            };
            let is_covered = |mount: &Mount| mount.directory().as_bytes() == entry.path;
            match own {
                _ if mounts.iter().any(is_covered) => walk.skip_directory(),
                Some((_, old, _)) if *old == entry.metadata.inode => {
                    leave_out("the archive itself")
                }
                Some((.., new)) if *new == entry.metadata.inode => {}
                _ => match terminal
                    .interruptible(archiver.add(walk.inner(), &tree.name))
                    .await?
                {
                    Ok(true) => progress.advance_tree(1, 0)?,
                    Ok(false) => leave_out("a socket"),
                    Err(error) => return Err(explain(error, &target, Some(walk.mount()))),
                },
            }
        }
    }
    (archiver.finish().await).map_err(|error| explain(error, &target, None))
}

/// `mount` is where the files are that go into `archive` or come out of it.
fn explain(error: tar::Error<Error>, archive: &Endpoint, mount: Option<&Mount>) -> Error {
    match (error, mount) {
        (tar::Error::Stream(error), _) => error,
        (tar::Error::File(error), Some(mount)) => mount.name_error(error).into(),
        (error, _) => Error::Archive(archive.name().into(), error.into()),
    }
}

/// Sequential reading or writing of a file or a device, from its start up to `size`.
struct Tape<'a> {
    endpoint: &'a Endpoint,
    position: u64,
    size: u64,
    progress: &'a Progress<'a>,
}

impl<'a> Tape<'a> {
    fn new(endpoint: &'a Endpoint, size: u64, progress: &'a Progress<'a>) -> Self {
        Self {
            endpoint,
            position: 0,
            size,
            progress,
        }
    }

    fn advance(&mut self, count: usize) -> Result<usize> {
        self.position += count as u64;
        self.progress.advance(count as u64).map(|()| count)
    }
}

impl quod_fs::io::Error for Error {
    fn kind(&self) -> ErrorKind {
        ErrorKind::Other
    }
}

impl ErrorType for Tape<'_> {
    type Error = Error;
}

impl Read for Tape<'_> {
    async fn read(&mut self, into: &mut [u8]) -> Result<usize> {
        let count = (self.size - self.position).min(into.len() as u64) as usize;
        let into = &mut into[..count];
        self.endpoint.read_at(self.position, into).await?;
        self.advance(count)
    }
}

impl Write for Tape<'_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        if bytes.len() as u64 > self.size - self.position {
            let name = self.endpoint.name().into();
            return Err(Error::ArchiveTooLarge(name, self.size));
        }
        self.endpoint.write_at(self.position, bytes).await?;
        self.advance(bytes.len())
    }

    /// Like other commands, `tar` leaves syncing to `sync`.
    async fn flush(&mut self) -> Result {
        Ok(())
    }
}
