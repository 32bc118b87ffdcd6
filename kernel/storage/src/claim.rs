//! Locks on devices: which uses of one device may go on at the same time.

use alloc::{
    boxed::Box,
    format,
    rc::{Rc, Weak},
};

use quod_runtime::Boxed;

use crate::{
    error::{Error, Result},
    node::{Claim, Mode, Node, Purpose},
    state::Storage,
};

impl Claim {
    fn excludes(&self, other: &Self) -> bool {
        let clash = match (&self.purpose, &other.purpose) {
            // An image that becomes writable claims its host a second time.
            (Purpose::Host(image), Purpose::Host(rival)) if image == rival => false,
            (Purpose::Mount(_), Purpose::Mount(_)) => true,
            _ => matches!(
                (self.mode, other.mode),
                (Mode::Exclusive, Mode::Exclusive | Mode::Shared) | (Mode::Shared, Mode::Exclusive)
            ),
        };
        clash && self.node.overlaps(&other.node)
    }

    /// Whether it is the claim of a mount or an image that writes to `node`.
    pub fn is_layer_writing(&self, node: &Node) -> bool {
        self.mode == Mode::Exclusive
            && matches!(self.purpose, Purpose::Mount(_) | Purpose::Host(_))
            && core::ptr::eq(self.node.as_ref(), node)
    }

    /// The error for a call on `device` that this claim stands in the way of.
    pub fn refusal(&self, device: &Node) -> Error {
        let same = self.node.name == device.name;
        let user = if same { "it" } else { &self.node.name };
        let reason = match &self.purpose {
            Purpose::Device => format!("{user} is open"),
            Purpose::NewFileSystem => format!("{user} is still being given a new filesystem"),
            Purpose::Loan(borrower) => format!("{user} is served to {borrower}"),
            Purpose::Mount(directory) => format!("{user} is mounted on {directory}"),
            Purpose::Host(image) => format!("{user} holds {image}, open until `qed close`"),
            Purpose::Backing(image) => format!("{user} backs {image}, open until `qed close`"),
        };
        let device = device.name.clone();
        Error::InUse { device, reason }
    }
}

impl Storage {
    /// Claims `node`. An image in the way is closed, if it was opened on demand and is now idle.
    #[inline(never)]
    pub(crate) fn claim<'a>(
        &'a self,
        node: &'a Rc<Node>,
        mode: Mode,
        purpose: Purpose,
    ) -> Boxed<'a, Result<Rc<Claim>>> {
        Box::pin(async move {
            let claim = Rc::new(Claim {
                node: node.clone(),
                mode,
                purpose,
            });
            while let Some(rival) = self.find_claim(&|other| other.excludes(&claim)) {
                let image = self.image_behind(&rival);
                if let Some(user) = image.as_ref().and_then(|image| self.user_of(image)) {
                    return Err(user.refusal(node));
                }
                let image = image.filter(|image| may_close_by_itself(image));
                let image = image.ok_or_else(|| rival.refusal(node))?;
                drop(rival);
                self.tear_down(&image).await?;
            }
            node.ensure_present()?;
            if mode != Mode::Unlocked && node.is_provisional() {
                let device = node.name.clone();
                let reason = "the device that it is a part of was open for writing".into();
                return Err(Error::InUse { device, reason });
            }
            if mode == Mode::Exclusive {
                node.written.set(true);
                self.forget_partitions(node);
            }
            let mut claims = self.0.claims.borrow_mut();
            claims.retain(|claim| claim.strong_count() > 0);
            claims.push(Rc::downgrade(&claim));
            Ok(claim)
        })
    }

    /// Claims `node` as its only writer, and makes it writable.
    #[inline(never)]
    pub(crate) fn claim_for_writing<'a>(
        &'a self,
        node: &'a Rc<Node>,
        purpose: Purpose,
    ) -> Boxed<'a, Result<Rc<Claim>>> {
        Box::pin(async move {
            if !node.may_be_written() {
                return Err(node.write_refusal());
            }
            let claim = self.claim(node, Mode::Exclusive, purpose).await?;
            self.make_writable(node).await?;
            Ok(claim)
        })
    }

    /// The newest claim that `wanted` accepts.
    pub(crate) fn find_claim(&self, wanted: &dyn Fn(&Claim) -> bool) -> Option<Rc<Claim>> {
        let claims = self.0.claims.borrow();
        let mut live = claims.iter().filter_map(Weak::upgrade);
        live.rfind(|claim| wanted(claim))
    }

    /// A claim that closing `node` would break.
    pub(crate) fn user_of(&self, node: &Node) -> Option<Rc<Claim>> {
        self.find_claim(&|claim| claim.node.rests_on(node) && self.is_in_use(claim))
    }

    /// Whether `claim` must be respected. A claim held by an image that can be closed automatically
    /// need not be.
    pub(crate) fn is_in_use(&self, claim: &Claim) -> bool {
        !self
            .image_behind(claim)
            .is_some_and(|image| may_close_by_itself(&image))
    }

    /// The image that made `claim`, once it is open.
    fn image_behind(&self, claim: &Claim) -> Option<Rc<Node>> {
        self.find_node(&|node| {
            node.image().is_some_and(|layer| {
                let claims = layer.claims.borrow();
                claims.iter().any(|own| core::ptr::eq(own.as_ref(), claim))
            })
        })
    }
}

/// Whether `image` may be closed to make way for another user. One that was opened on first use
/// may, since it can be reopened in the same way.
fn may_close_by_itself(image: &Node) -> bool {
    image.is_closing() || image.image().is_some_and(|layer| !layer.pinned)
}
