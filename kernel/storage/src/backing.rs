//! Finding the backing disk of an image, and so the chain below it.

use alloc::{boxed::Box, format, rc::Rc, string::String, vec::Vec};

use quod_block::Format;
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, MAX_CHAIN_DEPTH, Result},
    formats::{StoredBacking, format_of_qemu_name, probe},
    name::{DeviceName, disk_of},
    node::{Claim, Mode, Node, Purpose},
    state::Storage,
};

/// Where an image's backing disk comes from, if it needs one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackingChoice {
    /// The device whose name is stored in the image.
    #[default]
    Stored,
    /// This device, whatever name is stored.
    Device(String),
    /// Nowhere: the image is refused. Choose this for an image from a stranger, who could
    /// otherwise name another of your disks and have its data show through. It also holds for
    /// any image inside that one.
    Refuse,
}

impl Storage {
    /// From now on, follows no name that is stored in an image on any disk. Such an image is
    /// refused unless it is given a [`BackingChoice::Device`]. Call it before any image is opened.
    pub fn distrust_all(&self) {
        self.0.distrusts_all.set(true);
    }

    /// [`distrust_all`](Self::distrust_all) for the disk under the device `name`, until it is
    /// detached. Call it for a disk from a stranger, raw or not: an image anywhere on it could
    /// otherwise name another of your disks and have its data show through.
    ///
    /// It fails if an image that is open on that disk has had its name followed already.
    pub async fn distrust(&self, name: &str) -> Result {
        let disk = match crate::is_file_name(name) {
            true => self.file_under(name).await?.0.node.clone(),
            false => self.disk(DeviceName::parse(name)?.disk).await?,
        };
        disk.distrusted.set(true);
        for node in self.0.nodes.borrow().iter() {
            if let Some(layer) = node.image()
                && let Some(name) = layer.followed.clone()
                && layer.host.rests_on(&disk)
            {
                let host = layer.host.name.clone();
                return Err(Error::BackingRefused { host, name });
            }
        }
        Ok(())
    }

    /// Whether an image on `host` may not name its backing disk.
    pub(crate) fn is_distrusted(&self, host: &Node) -> bool {
        self.0.distrusts_all.get() || host.stack().any(|node| node.distrusted.get())
    }

    /// Has `finder` say which device an image's stored backing name stands for, at every depth of a
    /// chain. Otherwise the stored name must itself be that of a device.
    ///
    /// It is given the name of the device that holds the image, and the stored name without any
    /// `file:` in front. It returns the
    /// name of a device, which it may [`attach`](Self::attach) first, or else why there is none.
    pub fn set_backing_finder(
        &self,
        finder: impl Fn(&Self, &str, &str) -> core::result::Result<String, String> + 'static,
    ) {
        self.0.backing_finder.replace(Some(Rc::new(finder)));
    }

    /// Claims the backing device of the image of this `format` on `host`, if it has one. With the
    /// claim comes the stored name that led to it, if one did.
    pub(crate) async fn find_backing(
        &self,
        host: &Node,
        format: Format,
        choice: &BackingChoice,
        chain: &[String],
    ) -> Result<(Option<Rc<Claim>>, Option<String>)> {
        if chain.contains(&host.name) {
            return Err(Error::BackingLoop(host.name.clone()));
        }
        let stored = probe(&host.disk, &host.name, format).await?.info().backing;
        if let Some(top) = chain.first().filter(|_| chain.len() >= MAX_CHAIN_DEPTH) {
            return Err(Error::ChainTooDeep(top.clone()));
        }
        match (choice, stored) {
            (BackingChoice::Device(name), stored) => {
                let stated = stored.as_ref().and_then(|stored| stored.format.as_deref());
                let claim = self.backing_for((host, format), name, stated, chain);
                Ok((Some(claim.await?), None))
            }
            (_, None) => Ok((None, None)),
            (BackingChoice::Stored, Some(stored)) => {
                let claim = self.follow((host, format), &stored, chain).await?;
                Ok((Some(claim), Some(stored.name)))
            }
            (BackingChoice::Refuse, Some(StoredBacking { name, .. })) => {
                let host = host.name.clone();
                Err(Error::BackingRefused { host, name })
            }
        }
    }

    /// Claims the backing device whose name is `stored` in the image on `host`.
    async fn follow(
        &self,
        (host, format): (&Node, Format),
        stored: &StoredBacking,
        chain: &[String],
    ) -> Result<Rc<Claim>> {
        let mut device = self.device_for(host, &stored.name).await;
        if let (Err(_), Some(other)) = (&device, &stored.other_name) {
            device = self.device_for(host, other).await.or(device);
        }
        let (device, stated) = (device?, stored.format.as_deref());
        let claim = self.backing_for((host, format), &device, stated, chain);
        let claim = claim.await?;
        // A finder knows which file the name stands for, so telling the user is left to it.
        if self.0.backing_finder.borrow().is_none() && host.file().is_none() {
            let (host, name, device) = (&host.name, &stored.name, &claim.node.name);
            log::warn!("the image on {host} names {name:?} as its backing file: reading {device}");
        }
        Ok(claim)
    }

    /// The name of the device that the image on `host` means by the name that it has `stored`.
    async fn device_for(&self, host: &Node, stored: &str) -> Result<String> {
        // QEMU reads what stands before a colon as a protocol. These two lead to a plain file.
        let (protocol, path) = match stored.split_once(':') {
            Some(("file" | "host_device", path)) => (None, path),
            Some((protocol, _)) if !protocol.contains('/') => (Some(protocol), stored),
            _ => (None, stored),
        };
        let finder = self.0.backing_finder.borrow().clone();
        let reason = match finder {
            _ if let Some(file) = host.file() => match self.backing_beside(file, path)? {
                Some(device) if protocol.is_none() => match self.file_under(&device).await {
                    Ok((_, steps)) if steps.is_empty() => return Ok(device),
                    Ok(_) => Some(format!("there is no {device}")),
                    Err(error) => Some(format!("{error}")),
                },
                _ => Some(format!("it is not on {}", file.mount)),
            },
            Some(finder) => match finder(self, &host.name, path) {
                Ok(device) => return Ok(device),
                Err(reason) => Some(reason),
            },
            None => {
                // An image that a Linux guest made names its backing disk with `/dev/`.
                let device = path.strip_prefix("/dev/").unwrap_or(path);
                if let Some(disk) = disk_of(device)
                    && !matches!(self.disk(disk).await, Err(Error::NoSuchDisk { .. }))
                {
                    return Ok(device.into());
                }
                None
            }
        };
        // A single letter before the colon is a Windows drive, not a protocol.
        let remote = protocol
            .filter(|protocol| protocol.len() > 1)
            .map(|protocol| {
                format!(
                    "Quod does not follow QEMU's protocol {protocol:?}; give a copy of that disk \
                 yourself, as with --backing"
                )
            });
        let (host, name) = (host.name.clone(), stored.into());
        Err(match remote.or(reason) {
            Some(reason) => Error::BackingUnusable { host, name, reason },
            None => Error::BackingMissing { host, name },
        })
    }

    /// Claims the device `name` as backing for an image of a `format` on `host`. Unless the device
    /// is an open image already, it is opened in the format that the image above has `stated`, or
    /// in the detected format if none is stated.
    #[inline(never)]
    pub(crate) fn backing_for<'a>(
        &'a self,
        (host, format): (&'a Node, Format),
        name: &'a str,
        stated: Option<&'a str>,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Rc<Claim>>> {
        Box::pin(async move {
            let chain: Vec<_> = chain.iter().chain([&host.name]).cloned().collect();
            let mut node = self.resolve(name, &chain).await?;
            let _in_use = match node.file() {
                Some(_) => Some(self.claim(&node, Mode::Unlocked, Purpose::Device).await?),
                None => None,
            };
            let stated = match stated {
                None if node.file().is_some() => self.format_of_backing(&node).await?,
                stated => stated,
            };
            if node.image().is_none() && !matches!(stated, Some("raw" | "file" | "host_device")) {
                node = match stated.map(|stated| (stated, format_of_qemu_name(stated))) {
                    None => self.image_or_itself(node, &chain).await?,
                    Some((_, Some(format))) => self.image_on(&node, format, &chain).await?,
                    Some((stated, None)) => {
                        let (host, format) = (host.name.clone(), stated.into());
                        return Err(Error::BackingFormat { host, format });
                    }
                };
            }
            let in_chain = |under: &Node| chain.contains(&under.name);
            if node.overlaps(host) || node.stack().any(in_chain) {
                return Err(Error::BackingLoop(host.name.clone()));
            }
            let purpose = Purpose::Backing(host.image_name(format));
            let claim = self.claim(&node, Mode::Shared, purpose).await?;
            // The image will copy data up from this device. Flush the device first, or a power cut
            // could keep that copy while it loses the writes around it.
            let nodes = self.0.nodes.borrow().clone();
            for other in nodes.iter().rev() {
                if other.written.get() && node.stack().any(|under| under.overlaps(other)) {
                    other.disk.flush().await.about(&other.name)?;
                }
            }
            Ok(claim)
        })
    }
}

/// What a new QED image stores in order to find `backing` again.
pub(crate) fn stored_name(backing: &Node) -> quod_qed::Backing {
    let (name, raw) = match backing.image() {
        // Storing the host's name would lead to the outer image, so a nested one is named in full.
        Some(layer) if layer.host.image().is_some() => (&backing.name, false),
        // A fixed VHD starts with its content, which must not be taken for another image.
        Some(layer) => (&layer.host.name, layer.info.is_fixed),
        None => (&backing.name, true),
    };
    quod_qed::Backing::new(name.as_str(), raw)
}

/// Refuses an image on `host` that would make the chain too long.
pub(crate) fn ensure_depth(host: &Node, backing: Option<&Node>) -> Result {
    let below = host
        .stack()
        .chain(backing.into_iter().flat_map(Node::stack));
    if below.filter(|node| node.image().is_some()).count() >= MAX_CHAIN_DEPTH {
        return Err(Error::ChainTooDeep(host.name.clone()));
    }
    Ok(())
}
