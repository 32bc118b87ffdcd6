//! Logical volumes: finding them, by a device or by their name alone.
//!
//! A volume's own name starts with that of its first physical volume, as in `xvda.p3:rl-root`. So
//! it stays the same, and stays its alone, whichever disks come and go.

use alloc::{
    boxed::Box,
    format,
    rc::Rc,
    string::{String, ToString},
    vec::Vec,
};

use quod_block::Disk;
use quod_lvm::{Group, MAX_VOLUMES, PhysicalVolume};
use quod_runtime::Boxed;

use crate::{
    disks::DiskState,
    error::{Error, Result, listing},
    name::parse_steps,
    node::{Layer, Node, VolumeLayer},
    state::Storage,
};

/// A logical volume that was found.
pub(crate) struct Logical {
    /// Its name as a device.
    pub name: String,
    pub mapper_name: String,
    pub id: String,
    pub size: u64,
    pub node: quod_lvm::Result<Rc<Node>>,
}

/// What LVM has on some devices.
#[derive(Default)]
pub(crate) struct Volumes {
    pub found: Vec<Logical>,
    /// The physical volumes whose group could not be read, by name.
    pub flaws: Vec<(String, quod_lvm::Error)>,
}

/// A device with LVM's label.
struct Member {
    node: Rc<Node>,
    /// Its `table_epoch` before the label was read. Any writer since then has changed that.
    epoch: u64,
    label: quod_lvm::Result<PhysicalVolume>,
}

impl Storage {
    /// The volume that `text` names, with any steps after its name. It is looked for on `scope`, or
    /// else everywhere.
    #[inline(never)]
    pub(crate) fn volume<'a>(
        &'a self,
        scope: Option<Rc<Node>>,
        text: &'a str,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Rc<Node>>> {
        let refusal = move |problem, found| Error::WhichVolume {
            name: text.into(),
            problem,
            found,
        };
        if !cfg!(feature = "lvm") {
            let found = "this build lacks the cargo feature `lvm`".into();
            return Box::pin(core::future::ready(Err(refusal(
                "no logical volume",
                found,
            ))));
        }
        Box::pin(async move {
            let (mut all, mut failures) = (Vec::<Logical>::new(), Vec::new());
            let scopes = match scope {
                Some(scope) => Vec::from([Ok(scope)]),
                None => self.contents_of_all(Some(chain)).await,
            };
            for scope in scopes {
                let volumes = async { self.volumes_on(&scope?, chain).await }.await;
                let volumes = volumes.unwrap_or_else(|error| {
                    failures.push(error.to_string());
                    Volumes::default()
                });
                let flaws = volumes.flaws.into_iter();
                failures.extend(flaws.map(|(name, flaw)| format!("{name}: {flaw}")));
                // A volume on several disks is found on each.
                for volume in volumes.found {
                    if all.iter().all(|known| known.name != volume.name) {
                        all.push(volume);
                    }
                }
            }
            // A volume's name may have dots too, so the longest that fits is meant.
            let dots = text.rmatch_indices('.').map(|(at, _)| at);
            for (name, rest) in [text.len()]
                .into_iter()
                .chain(dots)
                .map(|at| text.split_at(at))
            {
                let Some(steps) = parse_steps(rest) else {
                    break;
                };
                let mut named = Vec::from_iter(all.iter().filter(|it| it.mapper_name == name));
                // If another disk of the group has been cloned, a volume is listed again through
                // the clones, as an error. Those entries are dropped if the same volume can be
                // opened.
                let whole = named.iter().copied().find(|it| it.node.is_ok());
                named.retain(|it| {
                    !matches!(it.node, Err(quod_lvm::Error::Cloned))
                        || whole.is_none_or(|whole| whole.id != it.id)
                });
                if let [only] = named[..] {
                    let node = only.node.clone();
                    let node = node.map_err(|flaw| Error::Volume(only.name.clone(), flaw))?;
                    return self.descend(node, steps, chain).await;
                } else if !named.is_empty() {
                    let found = format!("name one of {}", listing(named.iter().map(|it| &it.name)));
                    return Err(refusal("more than one logical volume", found));
                }
            }
            let present = listing(all.iter().map(|volume| &volume.mapper_name));
            failures.insert(0, format!("volumes present: {present}"));
            Err(refusal("no logical volume", failures.join("; ")))
        })
    }

    /// The volumes that have a part on `node`, or on its partitions.
    #[inline(never)]
    pub(crate) fn volumes_on<'a>(
        &'a self,
        node: &'a Rc<Node>,
        chain: &'a [String],
    ) -> Boxed<'a, Result<Volumes>> {
        if !cfg!(feature = "lvm") {
            return Box::pin(core::future::ready(Ok(Volumes::default())));
        }
        Box::pin(async move {
            let whole = match &node.layer {
                Layer::Partition(layer) if self.table(node).await?.is_none() => &layer.parent,
                _ => node,
            };
            let (near, mut far) = (self.members_on(whole).await?, None);
            let (mut volumes, mut done) = (Volumes::default(), Vec::<Disk>::new());
            for home in near.iter().filter(|member| member.node.is_part_of(node)) {
                if done.contains(&home.node.disk) {
                    continue;
                }
                let mut group = assemble(home, &near, &[]).await;
                // The other disks are left alone, unless the group needs them.
                if !group.as_ref().is_ok_and(Group::is_complete) && home.label.is_ok() {
                    if far.is_none() {
                        far = Some(self.members_beside(whole, chain).await);
                    }
                    group = assemble(home, &near, far.as_deref().unwrap_or_default()).await;
                }
                match group {
                    Ok(group) if volumes.found.len() + group.volumes().len() > MAX_VOLUMES => {
                        return Err(Error::Volume(node.name.clone(), quod_lvm::Error::TooLarge));
                    }
                    Ok(group) => {
                        let members = near.iter().chain(far.iter().flatten());
                        let members = members.filter(|it| group.disks().contains(&it.node.disk));
                        self.add_volumes(&group, &Vec::from_iter(members), &mut volumes.found)?;
                        done.extend_from_slice(group.disks());
                    }
                    Err(flaw) => volumes.flaws.push((home.node.name.clone(), flaw)),
                }
            }
            let is_elsewhere = |volume: &Rc<Node>| !volume.is_part_of(node);
            (volumes.found).retain(|volume| !volume.node.as_ref().is_ok_and(is_elsewhere));
            Ok(volumes)
        })
    }

    /// Drops the volumes on `node` that nobody uses, so that their metadata is read again.
    pub(crate) async fn forget_idle_volumes(&self, node: &Node) -> Result {
        let is_idle = |volume: &Node| {
            matches!(volume.layer, Layer::Volume(_))
                && volume.rests_on(node)
                && self.user_of(volume).is_none()
        };
        while let Some(volume) = self.find_node(&is_idle) {
            self.tear_down(&volume).await?;
        }
        Ok(())
    }

    /// Gives each volume of `group`, which is on these `members`, a node if it can be opened.
    fn add_volumes(&self, group: &Group, members: &[&Member], found: &mut Vec<Logical>) -> Result {
        for Member { node, epoch, .. } in members {
            node.ensure_present()?;
            if node.table_epoch.get() != *epoch {
                let (device, reason) = (node.name.clone(), "it has just been written".into());
                return Err(Error::InUse { device, reason });
            }
        }
        let node_of = |disk: &Disk| {
            let member = members.iter().find(|member| member.node.disk == *disk);
            member.map(|member| member.node.clone())
        };
        let any_member = members.iter().map(|member| &member.node.name).min();
        for volume in group.volumes() {
            let on = Vec::from_iter(volume.disks().into_iter().flatten().filter_map(node_of));
            let first = on.first().map(|node| &node.name).or(any_member);
            let name = [first.map_or("", String::as_str), volume.mapper_name()].join(":");
            let open = || {
                let layer = Layer::Volume(VolumeLayer {
                    members: on,
                    protection: volume.protection(),
                });
                Ok(self.add_node(name.clone(), volume.open()?, layer))
            };
            found.push(Logical {
                node: self.node_named(&name).map_or_else(open, Ok),
                name,
                mapper_name: volume.mapper_name().into(),
                id: volume.id(),
                size: volume.size(),
            });
        }
        Ok(())
    }

    /// The physical volumes among the partitions of `whole`, or `whole` itself if it is one.
    async fn members_on(&self, whole: &Rc<Node>) -> Result<Vec<Member>> {
        let (mut nodes, mut members) = (Vec::new(), Vec::new());
        match self.table(whole).await? {
            Some(table) => {
                for entry in table.partitions() {
                    nodes.extend(self.partition(whole, entry.number()).await.ok());
                }
            }
            None => nodes.push(whole.clone()),
        }
        for node in nodes {
            if let Ok(None) = PhysicalVolume::read(&node.disk).await {
                continue;
            }
            // Read the table first and then the label again, so that any later writer changes
            // `table_epoch` and is noticed.
            self.table(&node).await?;
            let epoch = node.table_epoch.get();
            if let Some(label) = PhysicalVolume::read(&node.disk).await.transpose() {
                members.push(Member { node, epoch, label });
            }
        }
        Ok(members)
    }

    /// The physical volumes on the disks that `whole` is not on. Untrusted metadata could claim any
    /// disk as a member, so a distrusted disk never forms a group with another disk.
    async fn members_beside(&self, whole: &Node, chain: &[String]) -> Vec<Member> {
        let mut members = Vec::new();
        if self.is_distrusted(whole) {
            return members;
        }
        // While a backing name is being followed, no further images are opened: the backing name of
        // each could start this search again.
        let others = self.contents_of_all(chain.is_empty().then_some(chain));
        for other in others.await.into_iter().flatten() {
            let is_apart = !(whole.holders()).any(|holder| core::ptr::eq(holder, &*other));
            if is_apart && !self.is_distrusted(&other) {
                members.extend(self.members_on(&other).await.into_iter().flatten());
            }
        }
        members
    }

    /// Each disk, once all have connected. Given the `chain` of images that are being opened, it
    /// gives the image on a disk in place of that disk.
    async fn contents_of_all(&self, chain: Option<&[String]>) -> Vec<Result<Rc<Node>>> {
        self.settle().await;
        let mut all = Vec::new();
        for (name, _) in self
            .disks()
            .iter()
            .filter(|disk| disk.1 == DiskState::Ready)
        {
            all.push(match (self.disk(name).await, chain) {
                (Ok(disk), Some(chain)) => self.image_or_itself(disk, chain).await,
                (disk, _) => disk,
            });
        }
        all
    }
}

async fn assemble(home: &Member, near: &[Member], far: &[Member]) -> quod_lvm::Result<Group> {
    let [near, far] = [near, far].map(|members| {
        let others = members
            .iter()
            .filter(|it| !Rc::ptr_eq(&it.node, &home.node));
        Vec::from_iter(others.flat_map(|member| &member.label))
    });
    Group::assemble(home.label.as_ref().map_err(Clone::clone)?, &near, &far).await
}
