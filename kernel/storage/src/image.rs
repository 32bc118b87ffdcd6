//! Opening, making and closing images.

use alloc::{boxed::Box, format, rc::Rc, string::String, vec::Vec};
use core::cell::RefCell;

use quod_block::Format;
use quod_qed::{CheckReport, CreateOptions};
use quod_runtime::Boxed;

use crate::{
    backing::{BackingChoice, ensure_depth, stored_name},
    device::{Access, Device},
    error::{About, Error, Result},
    file_backing::{NewImage, stored_path},
    formats::{ImageInfo, Opening, detect, probe},
    name::{host_name, is_file_name, outermost_host},
    node::{ImageLayer, Layer, Mode, Node, Purpose},
    state::Storage,
};

/// The bytes of table cache for an image. A backing image gets less, the deeper it is in the chain.
const TABLE_CACHE: usize = 512 << 10;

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
    /// It stays open with these options, as `HOST.qed`, `HOST.qcow2` or `HOST.vhd`, until
    /// [`close_image`](Self::close_image).
    pub async fn open_image(&self, host: &str, options: &ImageOptions) -> Result<Device> {
        let host = self.resolve(&host_name(host), &[]).await?;
        let node = self.pin_image(&host, options).await?;
        if node.may_be_written()
            && let Err(error) = self.make_writable(&node).await
        {
            self.tear_down(&node).await?;
            return Err(error);
        }
        Ok(Device(
            self.claim(&node, Mode::Unlocked, Purpose::Device).await?,
        ))
    }

    /// Opens what the device `name` stands for: the image on it, whatever its format, or the device
    /// itself if it is raw. An image that Quod cannot read is refused.
    ///
    /// A fixed VHD counts as raw, as it does for QEMU and for [`mount`](Self::mount).
    pub async fn open_contents(&self, name: &str, access: Access) -> Result<Device> {
        self.open_contents_with(name, access, &BackingChoice::Stored)
            .await
    }

    /// [`open_contents`](Self::open_contents) with a choice of backing disk.
    ///
    /// [`BackingChoice::Refuse`] [distrusts](Self::distrust) the disk, whether or not it is raw.
    /// [`BackingChoice::Device`] needs an image, which stays open as after
    /// [`open_image`](Self::open_image).
    pub async fn open_contents_with(
        &self,
        name: &str,
        access: Access,
        backing: &BackingChoice,
    ) -> Result<Device> {
        let node = self.contents_of(name, backing).await?;
        self.open_device(&node.name, access).await
    }

    /// The node for [`open_contents_with`](Self::open_contents_with).
    #[inline(never)]
    pub(crate) fn contents_of<'a>(
        &'a self,
        name: &'a str,
        backing: &'a BackingChoice,
    ) -> Boxed<'a, Result<Rc<Node>>> {
        Box::pin(async move {
            match backing {
                BackingChoice::Stored => {}
                BackingChoice::Refuse => self.distrust(name).await?,
                BackingChoice::Device(_) => {
                    // The name may lead on into the image, as `xvda.qcow2.p1` does.
                    let host = match is_file_name(name) {
                        true => self.file_under(name).await?.0.node.clone(),
                        false => self.resolve(outermost_host(name), &[]).await?,
                    };
                    let options = ImageOptions::default().backing(backing.clone());
                    self.pin_image(&host, &options).await?;
                }
            }
            let node = self.resolve(name, &[]).await?;
            match node.image() {
                Some(_) => Ok(node),
                None => self.image_or_itself(node, &[]).await,
            }
        })
    }

    /// What the header of the image on `host` says, or `None` if `host` is raw. It needs no backing
    /// disk, and also finds a fixed VHD.
    pub async fn image_info(&self, host: &str) -> Result<Option<ImageInfo>> {
        let host = self.open_device(&host_name(host), Access::Read).await?;
        let (disk, name) = (host.disk(), host.name());
        let format = detect(disk, name).await?;
        match probe(disk, name, format.unwrap_or(Format::Vhd)).await {
            Ok(probe) => Ok(Some(probe.info()).filter(|info| format.is_some() || info.is_fixed)),
            // It has no image header and no valid VHD footer, so it is raw.
            Err(_) if format.is_none() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Commits and closes the image on `host`, if one is open. Refused while it is in use.
    pub async fn close_image(&self, host: &str) -> Result {
        let host = self.resolve(&host_name(host), &[]).await?;
        self.close_image_on(&host).await
    }

    /// Writes a new, empty QED image over whatever is on `host`. If that is a path, it makes the
    /// file, which then grows with the image. A file that holds anything is not overwritten.
    ///
    /// The name of the `backing` device is stored in it, so it is found again by itself.
    pub async fn create_image(
        &self,
        host: &str,
        options: &CreateOptions,
        backing: Option<&str>,
    ) -> Result {
        let fits_backing = false;
        self.create_new_image(
            host,
            NewImage {
                options,
                backing,
                fits_backing,
            },
        )
        .await
    }

    /// [`create_image`](Self::create_image) with the size of `backing`, whatever `options` say.
    pub async fn create_overlay(
        &self,
        host: &str,
        options: &CreateOptions,
        backing: &str,
    ) -> Result {
        let (backing, fits_backing) = (Some(backing), true);
        self.create_new_image(
            host,
            NewImage {
                options,
                backing,
                fits_backing,
            },
        )
        .await
    }

    async fn create_new_image(&self, host: &str, new: NewImage<'_>) -> Result {
        match is_file_name(host) {
            true => Box::pin(self.create_image_file(host, new)).await,
            false => Box::pin(self.create_image_on(host, new)).await,
        }
    }

    pub(crate) async fn create_image_on(&self, host: &str, new: NewImage<'_>) -> Result {
        let NewImage {
            options, backing, ..
        } = new;
        let host = self.open_device(&host_name(host), Access::Write).await?;
        let (mut options, mut _backing_claim) = (options.clone(), None);
        if let Some(name) = backing {
            let claim = self
                .backing_for((&host.0.node, Format::Qed), name, None, &[])
                .await?;
            ensure_depth(&host.0.node, Some(&claim.node))?;
            let stored = stored_path(&host.0.node, &claim.node)?;
            options = options.backing(stored.unwrap_or_else(|| stored_name(&claim.node)));
            if new.fits_backing {
                options = options.size(claim.node.disk.info().size());
            }
            _backing_claim = Some(claim);
        }
        let created = quod_qed::create(host.disk(), &options).await;
        created.about(host.name())
    }

    /// Checks the tables of the QED image on `host`. It needs no backing disk.
    ///
    /// An image that is open for writing is committed first. Nothing else is written.
    pub async fn check_image(&self, host: &str) -> Result<CheckReport> {
        let host = self.open_device(&host_name(host), Access::Read).await?;
        if let Some(open) = self.node_named(&host.0.node.image_name(Format::Qed)) {
            open.disk.flush().await.about(&open.name)?;
        }
        quod_qed::check(host.disk()).await.about(host.name())
    }

    /// Checks the QED image on `host`, and mends what can be mended. Refused while it is in use.
    pub async fn repair_image(&self, host: &str) -> Result<CheckReport> {
        let host = self.open_device(&host_name(host), Access::Write).await?;
        quod_qed::repair(host.disk()).await.about(host.name())
    }

    /// Grows the QED image on `host` to `size` bytes. It may be in use.
    pub async fn resize_image(&self, host: &str, size: u64) -> Result {
        self.resize_qed(host, size).await
    }

    #[inline(never)]
    fn resize_qed<'a>(&'a self, host: &'a str, size: u64) -> Boxed<'a, Result> {
        Box::pin(async move {
            let device = self
                .open_device(&format!("{}.qed", host_name(host)), Access::Read)
                .await?;
            let Some(image) = device.0.node.qed().filter(|_| !device.is_read_only()) else {
                return Err(Error::ReadOnly(device.name().into()));
            };
            self.make_writable(&device.0.node).await?;
            image.resize(size).await.about(device.name())
        })
    }

    /// The image on `host`, opened now if need be. `chain` is as for [`resolve`](Self::resolve).
    #[inline(never)]
    pub(crate) fn image_on<'a>(
        &'a self,
        host: &'a Rc<Node>,
        format: Format,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Rc<Node>>> {
        Box::pin(async move {
            self.ensure_unambiguous(host, &host.image_name(format))
                .await?;
            match self.node_named(&host.image_name(format)) {
                Some(open) if open.is_closing() => self.tear_down(&open).await?,
                Some(open) => return Ok(open),
                None => {}
            }
            self.load_image(host, format, None, chain).await
        })
    }

    /// Lets every image that holds `node` take writes. Each is opened read-only and stays so until
    /// it has a writer, because this step may itself write.
    #[inline(never)]
    pub(crate) fn make_writable<'a>(&'a self, node: &'a Node) -> Boxed<'a, Result> {
        Box::pin(async move {
            let mut holders = Vec::from_iter(node.holders());
            while let Some(holder) = holders.pop() {
                if let Some(layer) = holder.image()
                    && holder.disk.info().is_read_only()
                {
                    let purpose = Purpose::Host(holder.name.clone());
                    let claim = self.claim(&layer.host, Mode::Exclusive, purpose).await?;
                    layer.image.make_writable(&layer.host.name).await?;
                    holder.ensure_present()?;
                    layer.claims.borrow_mut().push(claim);
                }
            }
            Ok(())
        })
    }

    /// Opens the image on `host` afresh, to stay open with these `options`.
    async fn pin_image(&self, host: &Rc<Node>, options: &ImageOptions) -> Result<Rc<Node>> {
        self.close_image_on(host).await?;
        // If it holds no image, QED's error says what it holds instead.
        let format = detect(&host.disk, &host.name).await?.unwrap_or(Format::Qed);
        self.load_image(host, format, Some(options), &[]).await
    }

    async fn close_image_on(&self, host: &Node) -> Result {
        // Two images can be open on one host: a fixed VHD, whose content starts at offset 0, and an
        // image whose header is at that same offset.
        while let Some(open) = self.find_node(&|node| node.is_image_on(host)) {
            match self.user_of(&open) {
                Some(user) if !open.is_closing() => return Err(user.refusal(&open)),
                _ => self.tear_down(&open).await?,
            }
        }
        Ok(())
    }

    /// Opens the image on `host` for reading. It is pinned if it has `options`.
    #[inline(never)]
    fn load_image<'a>(
        &'a self,
        host: &'a Rc<Node>,
        format: Format,
        options: Option<&'a ImageOptions>,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Rc<Node>>> {
        Box::pin(async move {
            let choice = match options.map_or(&BackingChoice::Stored, |options| &options.backing) {
                BackingChoice::Stored if self.is_distrusted(host) => &BackingChoice::Refuse,
                choice => choice,
            };
            // The chain is opened with no lock held: two tasks that enter a loop of images from
            // different ends must both find it, not wait for each other.
            let (backing, followed) = self.find_backing(host, format, choice, chain).await?;
            let backing_node = backing.as_ref().map(|claim| claim.node.clone());
            ensure_depth(host, backing_node.as_deref())?;

            let _busy = host.busy.lock().await;
            let name = host.image_name(format);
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
            let claim = self.claim(host, Mode::Shared, purpose).await?;
            // Only now is it certain that nobody changes the header.
            let probe = probe(&host.disk, &host.name, format).await?;
            let parent = backing_node.as_ref().and_then(|node| node.image());
            let opening = Opening {
                host: &host.name,
                backing: backing_node.as_ref().map(|node| node.disk.clone()),
                parent: parent.map(|layer| &*layer.image),
                cache_bytes: TABLE_CACHE / (1 + chain.len()),
            };
            let (info, image) = (probe.info(), probe.open(opening).await?);
            let disk = image.disk().clone();
            let layer = ImageLayer {
                image,
                host: host.clone(),
                backing: backing_node,
                pinned: options.is_some(),
                read_only: !info.is_writable || options.is_some_and(|options| options.read_only),
                info,
                followed,
                claims: RefCell::new(backing.into_iter().chain([claim]).collect()),
            };
            let node = self.add_node(name, disk, Layer::Image(Box::new(layer)));
            node.distrusted.set(*choice == BackingChoice::Refuse);
            Ok(node)
        })
    }

    /// The image on `node`, or `node` if it is raw. An image that Quod cannot read is refused.
    #[inline(never)]
    pub(crate) fn image_or_itself<'a>(
        &'a self,
        node: Rc<Node>,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Rc<Node>>> {
        Box::pin(async move {
            let open = self.find_node(&|open| {
                let layer = open.image().filter(|_| open.is_image_on(&node));
                layer.is_some_and(|layer| !layer.info.is_fixed) && !open.is_closing()
            });
            if let Some(open) = open {
                return Ok(open);
            }
            match detect(&node.disk, &node.name).await? {
                Some(format) => self.image_on(&node, format, chain).await,
                None => Ok(node),
            }
        })
    }
}
