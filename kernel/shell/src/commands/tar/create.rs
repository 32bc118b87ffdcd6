//! `tar c`.

use alloc::{format, string::String, vec::Vec};
use core::ops::Range;

use quod_fs::{FileType, OpenOptions, WalkEntry};
use quod_storage::{
    Access,
    path::{display, split_last, within},
};

use super::{
    encode::headers,
    format::{BLOCK, Kind, Member},
    writer::Writer,
};
use crate::{
    commands::{copy::warn_of_mounts, hard_links::HardLinks, stream::Endpoint},
    error::{Error, Result, Usage},
    names::Name,
    progress::Progress,
    shell::Shell,
    syntax::Arguments,
};

pub async fn create(shell: &Shell, mut arguments: Arguments) -> Result {
    let word = arguments.optional_word()?.ok_or(Usage::Missing("PATH"))?;
    let to = shell.name(&arguments.last("TO")?).await;
    // The tree is found first, so that a mistyped PATH overwrites nothing.
    let root = shell.only_path(&word).await?;
    let root = shell
        .interruptible(shell.storage.canonicalize(&root[..]))
        .await?;
    let path = match to {
        Name::Path(path) => path,
        Name::Device(name) => {
            let device = shell.device(&name, Access::Write).await?;
            return archive(shell, &root, Endpoint::Device(device)).await;
        }
    };
    let existing = Endpoint::existing_file(shell, &path).await?;
    if let (Some(old), Ok(Some(source))) = (&existing, Endpoint::existing_file(shell, &root).await)
        && old.is_same_file(&source)
    {
        return Err(Error::CopyOntoItself(display(&root), display(&path)));
    }
    let is_new = existing.is_none();
    drop(existing);
    let options = OpenOptions::new().create(true).truncate(true);
    let file = shell.storage.open_with(&path[..], options).await?;
    let outcome = archive(shell, &root, Endpoint::File(file, display(&path))).await;
    if outcome.is_err() && is_new {
        // Half an archive could be taken for a whole one. The first error is the one to report.
        _ = shell.storage.remove_file(&path[..]).await;
    }
    outcome
}

async fn archive(shell: &Shell, root: &[u8], target: Endpoint) -> Result {
    let mounts = warn_of_mounts(shell, root)?;
    let mut archiver = Archiver {
        shell,
        writer: Writer::new(shell, target).await?,
        links: HardLinks::default(),
        progress: Progress::of_tree(shell),
    };
    let mut walk = shell.storage.walk(root).await?;
    while let Some(entry) = shell.interruptible(walk.next()).await? {
        if mounts
            .iter()
            .any(|mount| mount.directory().as_bytes() == entry.path)
        {
            walk.skip_directory();
            continue;
        }
        archiver.add(&entry, member_name(root, &entry)).await?;
        archiver.progress.advance_tree(1, 0)?;
        shell.checkpoint().await?;
    }
    archiver.writer.finish().await
}

/// The name that `tar -C ROOT -c .` gives, or a file's own if it is the only member.
fn member_name(root: &[u8], entry: &WalkEntry) -> Vec<u8> {
    let rest = within(&entry.path, root).unwrap_or_default();
    match (entry.depth, entry.metadata.is_dir()) {
        (0, true) => b"./".into(),
        (0, false) => split_last(root).1.into(),
        (_, true) => [b".", rest, b"/"].concat(),
        (_, false) => [b".", rest].concat(),
    }
}

struct Archiver<'a> {
    shell: &'a Shell,
    writer: Writer,
    links: HardLinks,
    progress: Progress<'a>,
}

impl Archiver<'_> {
    async fn add(&mut self, entry: &WalkEntry, name: Vec<u8>) -> Result {
        let (path, metadata, storage) = (&entry.path[..], &entry.metadata, &self.shell.storage);
        let mut member = Member {
            name,
            kind: match (metadata.file_type, metadata.special) {
                (_, Some(special)) => Kind::Special(special),
                (FileType::Directory, _) => Kind::Directory,
                (FileType::Symlink, _) => Kind::Symlink,
                _ => Kind::File,
            },
            link: Vec::new(),
            mode: metadata.mode,
            uid: metadata.uid,
            gid: metadata.gid,
            modified: metadata.modified,
            accessed: Some(metadata.accessed),
            attributes: Vec::new(),
            stored: 0,
            sparse_size: None,
        };
        let mut content = None;
        match member.kind {
            Kind::Special(quod_fs::Special::Socket) => return self.leave_out(path, "a socket"),
            Kind::Symlink => member.link = storage.read_link(path).await?,
            Kind::File => {
                let file = storage.open_with(path, OpenOptions::new()).await?;
                if matches!(self.writer.target(), Endpoint::File(own, _) if own.is_same_file(&file))
                {
                    return self.leave_out(path, "the archive itself");
                }
                content = Some(Endpoint::File(file, display(path)));
            }
            _ => {}
        }
        match self
            .links
            .earlier_name(self.shell, metadata, &member.name)?
        {
            Some(first) => (member.kind, member.link, content) = (Kind::HardLink, first, None),
            None => member.attributes = storage.attributes(path).await?,
        }
        match content {
            Some(file) => self.add_file(member, &file, metadata.len).await,
            None => self.write_headers(&member).await,
        }
    }

    fn leave_out(&self, path: &[u8], what: &str) -> Result {
        self.progress.erase();
        let path = display(path);
        self.shell
            .print(format_args!("warning: {path} is {what}, and is left out"));
        Ok(())
    }

    async fn write_headers(&mut self, member: &Member) -> Result {
        let unknown = || Error::NoForm(display(&member.name));
        self.writer
            .write(&headers(member).ok_or_else(unknown)?)
            .await
    }

    /// A sparse file's map comes before its data, and its length before that. The runs are found
    /// again for each of the three, since a list of them could be larger than memory.
    async fn add_file(&mut self, mut member: Member, file: &Endpoint, size: u64) -> Result {
        // The map ends with an empty run at the end of the file, which tells readers its length.
        let last_line = map_line(&(size..size));
        let (mut count, mut map_bytes, mut data_bytes) = (1u64, last_line.len(), 0);
        let mut run = 0..0;
        while self.next_run(file, &mut run, size).await? {
            count += 1;
            map_bytes += map_line(&run).len();
            data_bytes += run.end - run.start;
        }
        let first_line = format!("{count}\n");
        member.stored = data_bytes;
        if data_bytes < size {
            member.sparse_size = Some(size);
            member.stored += (first_line.len() + map_bytes).next_multiple_of(BLOCK) as u64;
        }
        self.write_headers(&member).await?;
        let end = self.writer.position() + member.stored;

        if member.sparse_size.is_some() {
            self.writer.write(first_line.as_bytes()).await?;
            run = 0..0;
            while self.next_run(file, &mut run, size).await? {
                self.writer.write(map_line(&run).as_bytes()).await?;
            }
            self.writer.write(last_line.as_bytes()).await?;
            self.writer.pad().await?;
        }
        run = 0..0;
        while self.next_run(file, &mut run, size).await? {
            self.writer.copy(file, run.clone(), &self.progress).await?;
        }
        if self.writer.position() != end {
            return Err(Error::Changed(file.name().into()));
        }
        self.writer.pad().await
    }

    /// Moves `run` on to the next run of data, and says whether there was one.
    async fn next_run(&self, file: &Endpoint, run: &mut Range<u64>, size: u64) -> Result<bool> {
        run.start = run.end;
        while run.end < size {
            self.shell.checkpoint().await?;
            match file.run_at(run.end, size).await? {
                (end, false) => run.end = end,
                (end, true) if run.is_empty() => *run = end..end,
                (_, true) => break,
            }
        }
        Ok(!run.is_empty())
    }
}

fn map_line(run: &Range<u64>) -> String {
    format!("{}\n{}\n", run.start, run.end - run.start)
}
