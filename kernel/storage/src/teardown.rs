//! Committing and closing, from the top of the stack down.

use alloc::boxed::Box;
use alloc::{rc::Rc, string::String, vec::Vec};

use quod_runtime::Boxed;

use crate::{
    device::Device,
    error::{About, Result},
    lost_writes::Outcome,
    node::{Layer, Node, Origin, Purpose},
    state::Storage,
};

impl Storage {
    /// Makes everything written so far durable, on every filesystem and device.
    ///
    /// It carries on past a failure, and returns the first.
    pub async fn sync(&self) -> Result {
        let mut outcome = Outcome::new(self, Ok(()));
        // A device that another call began to close is durable only once that close has ended.
        while let Some(node) = self.find_node(&Node::is_closing) {
            let mut closed = self.tear_down(&node).await;
            if node.closed_badly.get() {
                closed = closed.and(node.ensure_present());
            }
            outcome.add(closed);
        }
        for mount in self.mounts() {
            let synced = mount.file_system().sync().await;
            outcome.add(synced.about(mount.directory()));
        }
        let nodes = self.0.nodes.borrow().clone();
        for node in nodes.iter().rev() {
            // A mount or an image has just flushed the device under it, so that is not repeated.
            let covered = self.find_claim(&|claim| claim.is_layer_writing(node));
            if node.written.get() && covered.is_none() {
                outcome.add(node.disk.flush().await.about(&node.name));
            }
        }
        outcome.add(self.take_unreported());
        outcome.take()
    }

    /// Syncs the mounts and images that are stored on `device`, so that a copy of it is whole.
    pub async fn sync_contents(&self, device: &Device) -> Result {
        let base = &*device.0.node;
        let is_stored = |node: &Node| node.holders().any(|holder| holder.overlaps(base));
        for mount in self.mounts() {
            if self
                .node_named(mount.device())
                .is_some_and(|node| is_stored(&node))
            {
                mount.file_system().sync().await.about(mount.directory())?;
            }
        }
        let nodes = self.0.nodes.borrow().clone();
        for node in nodes.iter().rev() {
            let image = node.image().filter(|layer| is_stored(&layer.host));
            if image.is_some_and(|layer| layer.image.has_unwritten_tables()) {
                node.disk.flush().await.about(&node.name)?;
            }
        }
        Ok(())
    }

    /// Unmounts, commits and closes everything, and forgets every disk.
    ///
    /// It carries on past a failure, and returns the first. A slow disk does not hold up the
    /// others, except those that its driver is [stacked on](Self::attach). It also fails if
    /// accepted writes were lost at any earlier time, so success means that everything written is
    /// durable. See [`forget_lost_writes`](Self::forget_lost_writes).
    pub async fn close_all(&self) -> Result {
        let close = |(name, _): (String, _)| {
            let (storage, above) = (self.clone(), self.stacked_on(&name));
            self.0.runtime.spawn(async move {
                let is_above = |node: &Node| above.iter().any(|it| core::ptr::eq(&**it, node));
                let is_uncovered = || storage.find_node(&is_above).is_none();
                storage.0.changed.wait_until(is_uncovered).await;
                Outcome::new(&storage, storage.detach(&name).await)
            })
        };
        let closing: Vec<_> = self.disks().into_iter().map(close).collect();
        let mut outcome = Outcome::new(self, Ok(()));
        for task in closing {
            outcome.add(task.await.take());
        }
        outcome.add(self.take_unreported());
        outcome.take().and_then(|()| self.ensure_nothing_lost())
    }

    /// The disks whose drivers may be passing requests on to the disk `name`. Drivers do not
    /// declare that, so it is inferred: the disk was attached later, and either shares the buffer
    /// pool of `name`, or was added by a program and a device on `name` is open.
    fn stacked_on(&self, name: &str) -> Vec<Rc<Node>> {
        let nodes = self.0.nodes.borrow();
        let mut from_base = nodes.iter().skip_while(|node| node.name != name);
        let Some(base) = from_base.next() else {
            return Vec::new();
        };
        let open = self.find_claim(&|claim| {
            matches!(claim.purpose, Purpose::Device) && claim.node.rests_on(base)
        });
        let is_stacked = |node: &&Rc<Node>| match node.layer {
            Layer::Disk(Origin::Added) if open.is_some() => true,
            Layer::Disk(_) => node.disk.pool() == base.disk.pool(),
            _ => false,
        };
        from_base.filter(is_stacked).cloned().collect()
    }

    /// [`detach`](Self::detach) for a disk that the toolstack takes away. No caller is waiting for
    /// the result, so a failure is logged and the next [`sync`](Self::sync) reports it.
    pub async fn detach_unattended(&self, name: &str) {
        if let Err(error) = self.detach(name).await {
            self.keep_for_next_sync(error);
        }
    }

    /// Closes `base` and all that rests on it, whoever is using them.
    #[inline(never)]
    pub(crate) fn tear_down<'a>(&'a self, base: &'a Node) -> Boxed<'a, Result> {
        Box::pin(async move {
            base.begin_closing();
            let topmost = || self.find_node(&|node| node.rests_on(base));
            let mut outcome = Outcome::new(self, Ok(()));
            while let Some(node) = topmost() {
                let _busy = node.busy.lock().await;
                // Whoever held the lock may have put something on it, or closed it already.
                if topmost().is_some_and(|top| Rc::ptr_eq(&top, &node)) {
                    let mut note = |step: Result| {
                        node.closed_badly.update(|badly| badly || step.is_err());
                        outcome.add(step);
                    };
                    note(self.unmount_node(&node).await);
                    note(self.remember_loss(close(&node).await));
                    self.remember_backend_losses(&node);
                    let mut nodes = self.0.nodes.borrow_mut();
                    nodes.retain(|other| !Rc::ptr_eq(other, &node));
                }
            }
            outcome.take()
        })
    }
}

async fn close(node: &Node) -> Result {
    if let Some(layer) = node.image() {
        let closed = layer.image.close(&node.name).await;
        layer.claims.take();
        closed
    } else {
        let flushed = match node.written.get() {
            true => node.disk.flush().await.about(&node.name),
            false => Ok(()),
        };
        if let Some(layer) = node.file() {
            layer.file.close().await;
        }
        flushed
    }
}
