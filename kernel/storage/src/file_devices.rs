//! Files as devices: finding them by name, and letting go of them.

use alloc::{boxed::Box, format, rc::Rc, string::String, vec::Vec};

use quod_fs::{File, FileDisk};
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, Result},
    lost_writes::Outcome,
    name::{BYTES_OF, Step, format_of_path, host_name, is_file_name, parse_steps},
    node::{Claim, FileLayer, Layer, Mode, Node, Purpose},
    path::normalize_text,
    state::{Mount, Storage},
};

impl Storage {
    /// Commits and closes the files that were opened as devices and are no longer in use, with the
    /// images in them. Until then such a file cannot be written or removed as a file.
    pub async fn close_idle_files(&self) -> Result {
        let nodes = self.0.nodes.borrow().clone();
        self.close_idle_among(&nodes).await
    }

    /// `nodes` are oldest first.
    pub(crate) async fn close_idle_among(&self, nodes: &[Rc<Node>]) -> Result {
        let mut outcome = Outcome::new(self, Ok(()));
        for node in nodes.iter().rev() {
            // A distrusted file stays open, because closing it would lose that mark.
            if node.file().is_some() && !node.distrusted.get() && self.user_of(node).is_none() {
                outcome.add(self.tear_down(node).await);
            }
        }
        outcome.take()
    }

    /// Closes the files that are devices on the filesystem of `volume`, unless one is in use.
    pub(crate) async fn close_files_on(&self, volume: &Node) -> Result {
        let is_on_it = |node: &Node| node.file().is_some() && node.rests_on(volume);
        let in_use = |claim: &Claim| claim.node.stack().any(is_on_it) && self.is_in_use(claim);
        if let Some(user) = self.find_claim(&in_use) {
            return Err(user.refusal(volume));
        }
        let mut outcome = Outcome::new(self, Ok(()));
        while let Some(node) = self.find_node(&is_on_it) {
            outcome.add(self.tear_down(&node).await);
        }
        outcome.take()
    }

    /// The file that the device `name` lies in, and the steps from its bytes to that device. The
    /// claim keeps it from being closed as idle.
    #[inline(never)]
    pub(crate) fn file_under<'a>(
        &'a self,
        name: &'a str,
    ) -> Boxed<'a, Result<(Rc<Claim>, Vec<Step>)>> {
        Box::pin(async move {
            let whole = name.strip_prefix(BYTES_OF).unwrap_or(name);
            let (mut path, mut steps) = (whole, Vec::new());
            // A file's own name may have dots in it, so the longest path that exists is the file.
            let (path, mount, file) = loop {
                let normal = normalize_text(path)?;
                let (mount, inner) = self.locate(&normal)?;
                let error = match mount.file_system().open(&inner).await {
                    Ok(file) => break (normal, mount, file),
                    Err(error @ quod_fs::Error::NotFound) => Error::File(whole.into(), error),
                    Err(error) if steps.is_empty() => return Err(error).about(whole),
                    Err(_) => return Err(quod_fs::Error::NotFound).about(whole),
                };
                let Some((shorter, _)) = path.rsplit_once('.') else {
                    return Err(error);
                };
                steps = parse_steps(&whole[shorter.len()..]).ok_or(error)?;
                path = shorter;
            };
            if let Some(format) = format_of_path(&path).filter(|_| whole == name) {
                steps.insert(0, Step::Image(format));
            }
            let node = self.file_node(path, &mount, file).await?;
            Ok((
                self.claim(&node, Mode::Unlocked, Purpose::Device).await?,
                steps,
            ))
        })
    }

    /// Fails if `name`, of an image or a partition on `host`, would be taken for another file.
    pub(crate) async fn ensure_unambiguous(&self, host: &Node, name: &str) -> Result {
        let is_own = host.file().is_some_and(|layer| layer.path == name);
        if is_file_name(name) && !is_own && self.file_exists(name).await {
            return Err(Error::InUse {
                device: name.into(),
                reason: format!(
                    "it is the name of a file, and so cannot be a part of {}",
                    host.name
                ),
            });
        }
        Ok(())
    }

    /// Boxed, so that a kernel without `file-disks` does not link the lookup.
    fn file_exists<'a>(&'a self, name: &'a str) -> Boxed<'a, bool> {
        let path = name.strip_prefix(BYTES_OF).unwrap_or(name);
        Box::pin(async move { self.symlink_metadata(path).await.is_ok() })
    }

    /// The one node of `file`, whichever of its names is used.
    async fn file_node(&self, path: String, mount: &Mount, file: File) -> Result<Rc<Node>> {
        let _turn = self.0.opening_file.lock().await;
        let name = host_name(&path);
        let is_same = |node: &Node| node.file().is_some_and(|layer| layer.file.is(&file));
        let has_name = |node: &Node| node.name == name || node.name == path;
        while let Some(open) = self
            .find_node(&is_same)
            .or_else(|| self.find_node(&has_name))
        {
            match self.user_of(&open).filter(|_| !open.is_closing()) {
                _ if is_same(&open) && !open.is_closing() => return Ok(open),
                // Something else has this name, such as a file that has since been renamed.
                Some(user) => return Err(user.refusal(&open)),
                None => self.tear_down(&open).await?,
            }
        }
        let file = FileDisk::open(file).await.about(&path)?;
        let volume = self.node_named(mount.device());
        let volume = volume.ok_or_else(|| Error::Gone(mount.device().into()))?;
        volume.ensure_present()?;
        let disk = file.disk().clone();
        let layer = FileLayer {
            file,
            volume,
            mount: mount.directory().into(),
            path,
        };
        Ok(self.add_node(name, disk, Layer::File(layer)))
    }
}
