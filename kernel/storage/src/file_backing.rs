//! Images in files: making one, and the names by which it knows its backing file.

use alloc::{boxed::Box, format, string::String, vec::Vec};

use quod_block::Format;
use quod_fs::OpenOptions;
use quod_qed::{Backing, CreateOptions};
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, Result},
    formats::{detect, probe},
    name::{BYTES_OF, format_of_path, host_name},
    node::{FileLayer, Node},
    path::{display, join, normalize, normalize_text, split_last, within},
    state::Storage,
};

/// An image that is to be made.
pub(crate) struct NewImage<'a> {
    pub options: &'a CreateOptions,
    pub backing: Option<&'a str>,
    /// It takes the size of its backing disk.
    pub fits_backing: bool,
}

impl Storage {
    /// Makes the file `path`, with a new QED image in it. A file that holds anything is left alone.
    pub(crate) async fn create_image_file(&self, path: &str, new: NewImage<'_>) -> Result {
        let path = normalize_text(path.strip_prefix(BYTES_OF).unwrap_or(path))?;
        if format_of_path(&path) != Some(Format::Qed) {
            let rule = "a file's name gives its format, so this one must end in .qed";
            return Err(quod_fs::Error::InvalidPath(rule)).about(&path);
        }
        let (mount, inner) = self.locate(&path)?;
        let files = mount.file_system();
        let file = files
            .open_with(&inner, OpenOptions::new().create(true))
            .await;
        if !file.about(&path)?.is_empty().await.about(&path)? {
            return Err(quod_fs::Error::AlreadyExists).about(&path);
        }
        let host = host_name(&path);
        let created = self.create_image_on(&host, new).await;
        let closed = self.close_idle_files().await;
        if created.is_err()
            && let Err(error) = files.remove_file(&inner).await
        {
            log::warn!("cannot remove {path}: {error}");
        }
        created.and(closed)
    }

    /// The device that the image in `file` means by the `stored` name. It is always a file of the
    /// same mount, whose root stands in for `/` unless the name starts with the mount point.
    pub(crate) fn backing_beside(&self, file: &FileLayer, stored: &str) -> Result<Option<String>> {
        let (mount, stored) = (file.mount.as_bytes(), stored.as_bytes());
        let inner = match stored.starts_with(b"/") {
            true => within(stored, mount).unwrap_or(stored).into(),
            false => join(split_last(file.inner_path()).0, stored),
        };
        let path = display(&join(mount, &normalize(&inner)?));
        let is_on_mount = self.locate(&path)?.0.directory() == file.mount;
        Ok(is_on_mount.then(|| [BYTES_OF, &path].concat()))
    }

    /// The format that a backing file's extension gives it, as QEMU spells it, or `None` if it is
    /// to be probed. Cloud images often have no such extension. But a guest may have written the
    /// file, so an image found by probing may not name a backing file of its own.
    #[inline(never)]
    pub(crate) fn format_of_backing<'a>(
        &'a self,
        node: &'a Node,
    ) -> Boxed<'a, Result<Option<&'static str>>> {
        Box::pin(async move {
            let Some(FileLayer { path, .. }) = node.file() else {
                return Ok(None);
            };
            if path.ends_with(".raw") {
                return Ok(Some("raw"));
            } else if let Some(format) = format_of_path(path) {
                return Ok(format.qemu_name());
            }
            if let Some(format) = detect(&node.disk, path).await?
                && let Some(stored) = probe(&node.disk, path, format).await?.info().backing
            {
                return Err(Error::BackingUnusable {
                    host: path.clone(),
                    name: stored.name,
                    reason:
                        "only an image whose name ends in its format, as in .qcow2, may have one"
                            .into(),
                });
            }
            Ok(None)
        })
    }
}

impl FileLayer {
    fn inner_path(&self) -> &[u8] {
        within(self.path.as_bytes(), self.mount.as_bytes()).expect("a file lies on its mount")
    }
}

/// What a new image on `host` stores in order to find `backing` again, if either is a file. It is
/// the relative path between them, which stays valid wherever the filesystem is mounted, and which
/// QEMU understands too.
pub(crate) fn stored_path(host: &Node, backing: &Node) -> Result<Option<Backing>> {
    let (holder, raw) = match backing.image() {
        Some(layer) => (&*layer.host, layer.info.is_fixed),
        None => (backing, true),
    };
    match (host.file(), holder.file()) {
        (Some(from), Some(to)) if from.mount == to.mount => {
            Ok(Some(Backing::new(relative(&from.path, &to.path), raw)))
        }
        (None, _) if !backing.holders().any(|node| node.file().is_some()) => Ok(None),
        _ => Err(Error::BackingUnusable {
            host: host.name.clone(),
            name: backing.name.clone(),
            reason: "an image and its backing file must be whole files of one mount, or devices"
                .into(),
        }),
    }
}

/// The path from the directory of the file `from` to the file `to`. Both are normalised.
fn relative(from: &str, to: &str) -> String {
    let (mut from, to) = (
        Vec::from_iter(from.split('/')),
        Vec::from_iter(to.split('/')),
    );
    from.pop();
    let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
    let path = "../".repeat(from.len() - shared) + &to[shared..].join("/");
    // QEMU would take what precedes a colon for a protocol.
    if path.contains(':') {
        format!("./{path}")
    } else {
        path
    }
}
