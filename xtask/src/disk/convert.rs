//! `quod disk convert`: one file with all that a chain of images holds, for QEMU or a cloud.

use std::fs::{File, Metadata};
use std::io::Read;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;
use quod_images::NewFormat;
use quod_worker::protocol::{NewImage, Reply, Request};

use super::create::{Create, Replaced};
use super::lock::Access;
use super::opened::{Format, Image, Opened, Trust};
use super::size::Size;
use super::worker::{Worker, out_of_turn};
use super::{naming, qed};
use crate::draft::Draft;

/// What the worker calls the new image.
const NEW: &str = "new";

#[derive(clap::Args)]
pub(super) struct Convert {
    /// The image to read: raw, QED, qcow2 or VHD
    from: PathBuf,
    /// The image to make
    to: PathBuf,
    /// The format to write [default: the one that TO is named for]
    #[arg(long)]
    format: Option<Format>,
    /// Compress the clusters of a qcow2 image
    #[arg(long)]
    compress: bool,
    /// Replace TO if it exists
    #[arg(long)]
    force: bool,
    /// FROM's format. A raw disk is then taken as it is, whatever it starts with
    #[arg(long, value_name = "FORMAT")]
    from_format: Option<Format>,
    /// FROM's backing file, in place of the name that it stores. Repeat this for each step of a chain
    #[arg(long = "backing", value_name = "FILE")]
    bases: Vec<PathBuf>,
    /// FROM is a stranger's: follow no backing name that is stored in it
    #[arg(long)]
    untrusted: bool,
}

impl Convert {
    /// Makes the image. The file appears whole or not at all.
    pub fn run(&self) -> Result<()> {
        let (format, name) = (self.format()?, self.to.display());
        let replaced = Replaced::at(&self.to, self.force)?;
        let draft = (self.build(format, replaced.as_ref().map(|it| &it.metadata)))
            .with_context(|| format!("cannot create {name}"))?;
        let length = draft.file().metadata()?.len();
        draft.publish(self.force)?;
        naming::warn_if_misnamed(&self.to, format.name());
        println!("{name}: {}, {}", format.name(), Size(length));
        Ok(())
    }

    fn format(&self) -> Result<Format> {
        const CHOICE: &str = "--format takes raw, qed, qcow2 or vhd";
        let name = self.to.display();
        let format = match (self.format, naming::named_format(&self.to)) {
            (Some(format), _) => format,
            (None, Some(named)) => Format::from_str(named, false).map_err(|_| {
                anyhow!("{name} is named as {named}, which Quod does not write; {CHOICE}")
            })?,
            (None, None) => bail!("the name {name} does not say which format to write; {CHOICE}"),
        };
        ensure!(
            !self.compress || format == Format::Qcow2,
            "only qcow2 can be compressed, not {}",
            format.name()
        );
        Ok(format)
    }

    fn build(&self, format: Format, replaced: Option<&Metadata>) -> Result<Draft> {
        let trust = Trust {
            format: self.from_format,
            untrusted: self.untrusted,
            timeout: None,
        };
        let (file, bases) = (self.from.clone(), self.bases.clone());
        let from = Image { file, bases, trust };
        let (source, size) = naming::open_to_convert(&from, "--from-format")?;
        let image = match format {
            Format::Qed => return self.build_qed(source, size, replaced),
            Format::Raw => NewImage::Raw,
            Format::Qcow2 => NewImage::Qcow2 {
                compress: self.compress,
            },
            Format::Vhd => new_vhd()?,
        };
        let draft = Draft::beside(&self.to)?;
        replaced.map_or(Ok(()), |replaced| draft.resemble(replaced))?;
        write(source, size, image, &draft)?;
        if format != Format::Raw {
            let (worker, file) = (Worker::sandboxed(None)?, draft.file().try_clone()?);
            let mut written = Image::at(&draft.path()).open_in(worker, file, Access::Read)?;
            written.require_alone(format)?;
        }
        Ok(draft)
    }

    /// Makes a QED image with no spare room at the end of its file. QEMU extends the file as
    /// needed, and would count spare room as leaked clusters.
    fn build_qed(&self, source: Opened, size: u64, replaced: Option<&Metadata>) -> Result<Draft> {
        let draft = Create::copy_of(source, size, &self.to, replaced)?;
        let tables = qed::tables(&mut Worker::sandboxed(None)?, draft.file(), Access::Read)?;
        cut(draft.file(), tables.end)?;
        Ok(draft)
    }
}

fn write(mut source: Opened, size: u64, image: NewImage, draft: &Draft) -> Result<()> {
    // The worker cannot make a file longer, so it gets a sparse one that is sure to be enough.
    let most = NewFormat::from(image).most_bytes(size);
    let most = most.map_err(|error| anyhow!("{error}"))?;
    (draft.file().set_len(most))
        .with_context(|| format!("cannot make a sparse file of {}", Size(most)))?;
    source.worker.attach(NEW, draft.file(), Access::Write)?;
    let to = || NEW.to_owned();
    let request = |from| Request::WriteImage {
        from,
        to: to(),
        image,
    };
    let Reply::Written(length) = source.ask(request)? else {
        return Err(out_of_turn());
    };
    source.worker.close()?;
    cut(draft.file(), length)
}

/// Cuts `file` to the `length` that a worker gave.
fn cut(file: &File, length: u64) -> Result<()> {
    ensure!(length <= file.metadata()?.len(), out_of_turn());
    Ok(file.set_len(length)?)
}

fn new_vhd() -> Result<NewImage> {
    let mut id = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut id)?;
    let created = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    Ok(NewImage::Vhd { id, created })
}
