//! Partition tables, read on first use and forgotten when their disk is written raw.

use alloc::boxed::Box;
use alloc::{format, rc::Rc, string::String, vec::Vec};

use quod_block::{Extent, partition::Table};
use quod_runtime::Boxed;

use crate::{
    error::{About, Error, Result, listing},
    node::{Layer, Mode, Node, PartitionLayer, TableState},
    state::Storage,
};

impl Storage {
    /// The names of a device's partitions: none if it has no table.
    pub async fn partitions(&self, device: &str) -> Result<Vec<String>> {
        let node = self.resolve(device, &[]).await?;
        let table = self.table(&node).await?;
        let entries = table.iter().flat_map(|table| table.partitions());
        Ok(entries.map(|p| partition_name(&node, p.number())).collect())
    }

    #[inline(never)]
    pub(crate) fn partition<'a>(
        &'a self,
        parent: &'a Rc<Node>,
        number: u32,
    ) -> Boxed<'a, Result<Rc<Node>>> {
        Box::pin(async move {
            let name = partition_name(parent, number);
            self.ensure_unambiguous(parent, &name).await?;
            let Some(table) = self.table(parent).await? else {
                let contents = quod_fs::probe(&parent.disk).await.about(&parent.name)?;
                let found = format!("{} has no partition table (found {contents})", parent.name);
                return Err(Error::NoSuchPartition { name, found });
            };
            parent.ensure_present()?;
            if let Some(node) = self.node_named(&name) {
                return Ok(node);
            }
            let entries = table.partitions();
            let Some(entry) = entries.iter().find(|entry| entry.number() == number) else {
                let names = entries.iter().map(|p| partition_name(parent, p.number()));
                let found = format!("partitions present: {}", listing(names));
                return Err(Error::NoSuchPartition { name, found });
            };
            let opened = entry.open();
            let layer = PartitionLayer {
                parent: parent.clone(),
                read_only: opened.is_err(),
            };
            let disk = opened.or_else(|_| entry.open_read_only()).about(&name)?;
            Ok(self.add_node(name, disk, Layer::Partition(layer)))
        })
    }

    pub(crate) async fn reread_table(&self, node: &Node) -> Result {
        let table = Table::read(&node.disk).await.about(&node.name)?;
        if let TableState::Read(known) = &*node.table.borrow()
            && layout(known.as_deref()) == layout(table.as_ref())
        {
            return Ok(());
        }
        let is_partition = |part: &Node| part.name != node.name && part.is_part_of(node);
        if let Some(user) = self.find_claim(&|c| c.mode != Mode::Unlocked && is_partition(&c.node))
        {
            return Err(user.refusal(node));
        }
        self.forget_partitions(node);
        Ok(())
    }

    /// Drops the partitions and volumes of `node`, which may have no claims but unlocked ones.
    pub(crate) fn forget_partitions(&self, node: &Node) {
        node.table.replace(TableState::Unread);
        node.table_epoch.update(|epoch| epoch + 1);
        self.0.nodes.borrow_mut().retain(|part| {
            let stale = part.name != node.name && part.is_part_of(node);
            if stale {
                part.begin_closing();
                // It can no longer be flushed by name, so the whole device is flushed instead.
                for whole in part.layer.parents().iter().map(Rc::as_ref).chain([node]) {
                    whole
                        .written
                        .update(|written| written || part.written.get());
                }
            }
            !stale
        });
    }

    /// The table of `node`, if it has one.
    #[inline(never)]
    pub(crate) fn table<'a>(&'a self, node: &'a Node) -> Boxed<'a, Result<Option<Rc<Table>>>> {
        Box::pin(async move {
            let has_writer = || {
                let claim =
                    self.find_claim(&|c| c.mode == Mode::Exclusive && node.is_part_of(&c.node));
                claim.is_some()
            };
            loop {
                if let TableState::Read(table) = &*node.table.borrow() {
                    return Ok(table.clone());
                }
                let (epoch, had_writer) = (node.table_epoch.get(), has_writer());
                let table = Table::read(&node.disk).await.about(&node.name)?;
                // What was read may be stale if another reader has stored a table meanwhile, or if
                // a writer has come or gone, so it is read again.
                if epoch != node.table_epoch.get() || had_writer != has_writer() {
                    continue;
                }
                self.forget_partitions(node);
                let table = table.map(Rc::new);
                if !had_writer {
                    node.table.replace(TableState::Read(table.clone()));
                }
                return Ok(table);
            }
        })
    }
}

pub(crate) fn partition_name(parent: &Node, number: u32) -> String {
    format!("{}.p{number}", parent.name)
}

fn layout(table: Option<&Table>) -> Vec<(u32, Extent)> {
    let entries = table.map_or(&[][..], Table::partitions).iter();
    entries.map(|p| (p.number(), p.extent())).collect()
}
