//! QED images and their backing chains.

use alloc::{boxed::Box, format, rc::Rc, string::String, vec::Vec};
use core::cell::RefCell;

use quod_qed::{Backing, CheckReport, CreateOptions, Image, OpenOptions};

use crate::{
    Access, Device, Error, Result, Storage,
    claim::{Claim, Mode, Purpose},
    error::About,
    node::{ImageLayer, Layer, Node},
};

/// The most images that may rest on one another.
pub const MAX_CHAIN_DEPTH: usize = 32;

/// The table cache of an image. Those that are opened as its backing get less the deeper they lie.
const TABLE_CACHE: usize = 512 << 10;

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

/// How [`Storage::open_image`] opens an image. By default, as its first use would.
#[derive(Clone, Debug, Default)]
pub struct ImageOptions {
    read_only: bool,
    backing: BackingChoice,
}

impl ImageOptions {
    /// Whether to refuse writes, and leave the disk exactly as it is.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Where its backing disk comes from.
    #[must_use]
    pub fn backing(self, backing: BackingChoice) -> Self {
        Self { backing, ..self }
    }
}

impl Storage {
    /// Opens the image on the device `host`, and returns it as if opened with [`Access::Read`].
    ///
    /// It stays open with these options, as `HOST.qed`, until [`close_image`](Self::close_image).
    pub async fn open_image(&self, host: &str, options: &ImageOptions) -> Result<Device> {
        let host = self.resolve(host, &[]).await?;
        self.close_image_on(&host).await?;
        let node = Box::pin(self.load_image(&host, Some(options), &[])).await?;
        if node.may_be_written()
            && let Err(error) = self.make_writable(&node).await
        {
            self.tear_down(&node).await?;
            return Err(error);
        }
        Ok(Device(
            self.claim(&node, Mode::Look, Purpose::Device).await?,
        ))
    }

    /// Commits and closes the image on `host`, if one is open. Refused while it is in use.
    pub async fn close_image(&self, host: &str) -> Result {
        let host = self.resolve(host, &[]).await?;
        self.close_image_on(&host).await
    }

    /// Writes a new, empty image over whatever is on `host`.
    ///
    /// The name of the `backing` device is stored in it, so it is found again by itself.
    pub async fn create_image(
        &self,
        host: &str,
        options: &CreateOptions,
        backing: Option<&str>,
    ) -> Result {
        let host = self.open_device(host, Access::Write).await?;
        let (mut options, mut _backing_claim) = (options.clone(), None);
        if let Some(name) = backing {
            let claim = self.backing_for(&host.0.node, name, false, &[]).await?;
            ensure_depth(&host.0.node, Some(&claim.node))?;
            let stored = match claim.node.image() {
                // The name of an image stands for that image, so one inside it needs its own.
                Some(layer) if layer.host.image().is_some() => {
                    Backing::new(claim.node.name.as_str(), false)
                }
                Some(layer) => Backing::new(layer.host.name.as_str(), false),
                None => Backing::new(claim.node.name.as_str(), true),
            };
            options = options.backing(stored);
            _backing_claim = Some(claim);
        }
        let created = quod_qed::create(host.disk(), &options).await;
        created.about(host.name())
    }

    /// Checks the tables of the image on `host`. It needs no backing disk.
    ///
    /// An image that is open for writing is committed first. Nothing else is written.
    pub async fn check_image(&self, host: &str) -> Result<CheckReport> {
        let host = self.open_device(host, Access::Read).await?;
        if let Some(open) = self.node_named(&image_name(&host.0.node)) {
            open.disk.flush().await.about(&open.name)?;
        }
        quod_qed::check(host.disk()).await.about(host.name())
    }

    /// Checks the image on `host`, and mends what can be mended. Refused while it is in use.
    pub async fn repair_image(&self, host: &str) -> Result<CheckReport> {
        let host = self.open_device(host, Access::Write).await?;
        quod_qed::repair(host.disk()).await.about(host.name())
    }

    /// Grows the image on `host` to `size` bytes. It may be in use.
    pub async fn resize_image(&self, host: &str, size: u64) -> Result {
        let device = self
            .open_device(&format!("{host}.qed"), Access::Read)
            .await?;
        let Some(layer) = device.0.node.image().filter(|_| !device.is_read_only()) else {
            return Err(Error::ReadOnly(device.name().into()));
        };
        self.make_writable(&device.0.node).await?;
        layer.image.resize(size).await.about(device.name())
    }

    /// The image on `host`, opened now if need be. `chain` is as for [`resolve`](Self::resolve).
    pub(crate) async fn image_on(&self, host: &Rc<Node>, chain: &[String]) -> Result<Rc<Node>> {
        match self.node_named(&image_name(host)) {
            Some(open) if open.is_closing() => Box::pin(self.tear_down(&open)).await?,
            Some(open) => return Ok(open),
            None => {}
        }
        Box::pin(self.load_image(host, None, chain)).await
    }

    /// Lets every image that holds `node` take writes. Each is opened read-only and stays so until
    /// it has a writer, because this step may itself write.
    pub(crate) async fn make_writable(&self, node: &Node) -> Result {
        let mut holders = Vec::from_iter(node.holders());
        while let Some(holder) = holders.pop() {
            if let Some(layer) = holder.image().filter(|_| holder.disk.info().is_read_only()) {
                let purpose = Purpose::Host(holder.name.clone());
                let claim = self.claim(&layer.host, Mode::Own, purpose).await?;
                layer.image.make_writable().await.about(&layer.host.name)?;
                holder.ensure_present()?;
                layer.claims.borrow_mut().push(claim);
            }
        }
        Ok(())
    }

    async fn close_image_on(&self, host: &Node) -> Result {
        let Some(open) = self.node_named(&image_name(host)) else {
            return Ok(());
        };
        match self.user_of(&open) {
            Some(user) if !open.is_closing() => Err(user.refusal(&open)),
            _ => self.tear_down(&open).await,
        }
    }

    /// Opens the image on `host` for reading. It is pinned if it has `options`.
    async fn load_image(
        &self,
        host: &Rc<Node>,
        options: Option<&ImageOptions>,
        chain: &[String],
    ) -> Result<Rc<Node>> {
        let refuses = |node: &Node| node.image().is_some_and(|layer| layer.refuses_backing);
        let choice = match options.map_or(&BackingChoice::Stored, |options| &options.backing) {
            BackingChoice::Stored if host.stack().any(refuses) => &BackingChoice::Refuse,
            choice => choice,
        };
        // The chain is opened with no lock held: two tasks that enter a loop of images from
        // different ends must both find it, not wait for each other.
        let backing = self.find_backing(host, choice, chain).await?;
        let backing_node = backing.as_ref().map(|claim| claim.node.clone());
        ensure_depth(host, backing_node.as_deref())?;

        let _busy = host.busy.lock().await;
        let name = image_name(host);
        match self.node_named(&name) {
            None => {}
            Some(open) if options.is_none() => return Ok(open),
            Some(_) => {
                let reason = "another task has just opened it".into();
                return Err(Error::InUse {
                    device: name,
                    reason,
                });
            }
        }
        let purpose = Purpose::Host(name.clone());
        let claim = self.claim(host, Mode::Share, purpose).await?;
        let open_options = OpenOptions::default()
            .read_only(true)
            .cache_bytes(TABLE_CACHE / (1 + chain.len()))
            .backing(backing_node.as_ref().map(|node| node.disk.clone()));
        let opened = Image::open(&host.disk, &open_options).await;
        let image = opened.about(&host.name)?;
        let disk = image.disk().clone();
        let layer = ImageLayer {
            image,
            host: host.clone(),
            backing: backing_node,
            pinned: options.is_some(),
            read_only: options.is_some_and(|options| options.read_only),
            refuses_backing: *choice == BackingChoice::Refuse,
            claims: RefCell::new(backing.into_iter().chain([claim]).collect()),
        };
        Ok(self.add_node(name, disk, Layer::Image(layer)))
    }

    /// Claims the backing device of the image on `host`, if it has one.
    async fn find_backing(
        &self,
        host: &Node,
        choice: &BackingChoice,
        chain: &[String],
    ) -> Result<Option<Rc<Claim>>> {
        if chain.contains(&host.name) {
            return Err(Error::BackingLoop(host.name.clone()));
        }
        let probe = quod_qed::probe(&host.disk).await.about(&host.name)?;
        if let Some(top) = chain.first().filter(|_| chain.len() >= MAX_CHAIN_DEPTH) {
            return Err(Error::ChainTooDeep(top.clone()));
        }
        let stored = probe.header().backing();
        let name = match (choice, stored) {
            (BackingChoice::Device(name), _) => name.as_str(),
            (_, None) => return Ok(None),
            // An image that a Linux guest made names its backing disk so.
            (BackingChoice::Stored, Some(stored)) => stored.name.trim_start_matches("/dev/"),
            (BackingChoice::Refuse, Some(stored)) => {
                let (host, name) = (host.name.clone(), stored.name.clone());
                return Err(Error::BackingRefused { host, name });
            }
        };
        let raw = stored.is_some_and(|stored| stored.raw);
        match self.backing_for(host, name, raw, chain).await {
            Err(Error::BadName(_) | Error::NoSuchDisk { .. })
                if *choice == BackingChoice::Stored =>
            {
                let name = stored.map_or(name, |stored| &stored.name).into();
                let host = host.name.clone();
                Err(Error::BackingMissing { host, name })
            }
            found => found.map(Some),
        }
    }

    /// Claims the device `name` as backing for an image on `host`: as it is if `raw`, and otherwise
    /// the image on it, if there is one.
    async fn backing_for(
        &self,
        host: &Node,
        name: &str,
        raw: bool,
        chain: &[String],
    ) -> Result<Rc<Claim>> {
        let chain: Vec<_> = chain.iter().chain([&host.name]).cloned().collect();
        let mut node = self.resolve(name, &chain).await?;
        if !raw && node.image().is_none() {
            node = self.image_or_itself(node, &chain).await?;
        }
        let in_chain = |under: &Node| chain.contains(&under.name);
        if node.overlaps(host) || node.stack().any(in_chain) {
            return Err(Error::BackingLoop(host.name.clone()));
        }
        let purpose = Purpose::Backing(image_name(host));
        let claim = self.claim(&node, Mode::Share, purpose).await?;
        // What is copied up from it must not outlive it in a power cut.
        let nodes = self.0.nodes.borrow().clone();
        for other in nodes.iter().rev() {
            if other.written.get() && node.stack().any(|under| under.overlaps(other)) {
                other.disk.flush().await.about(&other.name)?;
            }
        }
        Ok(claim)
    }

    /// The image on `node`, or `node` if it holds something else.
    pub(crate) async fn image_or_itself(
        &self,
        node: Rc<Node>,
        chain: &[String],
    ) -> Result<Rc<Node>> {
        match self.image_on(&node, chain).await {
            Err(Error::Image(host, quod_qed::Error::NotQed(_))) if host == node.name => Ok(node),
            found => found,
        }
    }
}

fn image_name(host: &Node) -> String {
    format!("{}.qed", host.name)
}

/// Refuses an image on `host` that would make the chain too long.
fn ensure_depth(host: &Node, backing: Option<&Node>) -> Result {
    let below = host
        .stack()
        .chain(backing.into_iter().flat_map(Node::stack));
    if below.filter(|node| node.image().is_some()).count() >= MAX_CHAIN_DEPTH {
        return Err(Error::ChainTooDeep(host.name.clone()));
    }
    Ok(())
}
