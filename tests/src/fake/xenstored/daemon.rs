//! The meaning of each xenstore request.

use std::collections::{HashMap, VecDeque};

use super::nodes::{Errno, Nodes, Permission, is_within};

const PAYLOAD_MAX: usize = 4096;
const MAX_VALUE: usize = 2048;
const MAX_NODES: usize = 1000;
const MAX_TRANSACTIONS: usize = 10;
const MAX_WATCHES: usize = 128;

const DIRECTORY: u32 = 1;
const READ: u32 = 2;
const WATCH: u32 = 4;
const UNWATCH: u32 = 5;
const TRANSACTION_START: u32 = 6;
const TRANSACTION_END: u32 = 7;
const WRITE: u32 = 11;
const RM: u32 = 13;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;
const DIRECTORY_PART: u32 = 22;

/// A path and its new value, or `None` to remove it.
type Change = (String, Option<String>);

pub struct Transaction {
    nodes: Nodes,
    generation: u64,
    changes: Vec<Change>,
}

#[derive(Default)]
pub struct Daemon {
    pub home: String,
    pub nodes: Nodes,
    pub generation: u64,
    pub transactions: HashMap<u32, Transaction>,
    pub last_transaction: u32,
    /// Each watch's path, as the guest gave it, and token.
    pub watches: Vec<(String, String)>,
    pub forced_conflicts: usize,
    pub muted: bool,
    /// Bytes for the guest.
    pub output: VecDeque<u8>,
}

impl Daemon {
    /// Answers the first message in `input`, if it is all there.
    pub fn handle(&mut self, input: &mut Vec<u8>) -> bool {
        let Some(header) = input.first_chunk::<16>() else {
            return false;
        };
        let word = |index| u32::from_le_bytes(header.as_chunks::<4>().0[index as usize]);
        let [kind, id, transaction, length] = [0u8, 1, 2, 3].map(word);
        assert!(
            length as usize <= PAYLOAD_MAX,
            "the guest sent an oversized message"
        );
        if input.len() < 16 + length as usize {
            return false;
        }
        let body =
            String::from_utf8(input.drain(..16 + length as usize).skip(16).collect()).unwrap();
        match self.execute(kind, transaction, &body) {
            Ok(reply) if reply.len() <= PAYLOAD_MAX => self.send([kind, id, transaction], &reply),
            Ok(_) => self.send([ERROR, id, transaction], "E2BIG\0"),
            Err(name) => self.send([ERROR, id, transaction], &format!("{name}\0")),
        }
        true
    }

    pub fn apply(&mut self, (path, value): &Change) {
        self.generation += 1;
        for (watched, token) in self.watches.clone() {
            let absolute = self.absolute(&watched);
            if is_within(path, &absolute) {
                self.fire(&path[absolute.len() - watched.len()..], &token);
            } else if value.is_none() && is_within(&absolute, path) {
                self.fire(&watched, &token);
            }
        }
        match value {
            Some(value) => self.nodes.write(path, value),
            None => self.nodes.remove(path),
        }
    }

    fn execute(&mut self, kind: u32, transaction: u32, body: &str) -> Result<String, Errno> {
        let (first, rest) = body.split_once('\0').ok_or("EINVAL")?;
        let second = rest.strip_suffix('\0').ok_or("EINVAL");
        match kind {
            TRANSACTION_START => return self.start_transaction(),
            TRANSACTION_END => self.end_transaction(transaction, first)?,
            WATCH => self.watch(first, second?)?,
            UNWATCH => {
                let watch = (first.into(), second?.into());
                let index = self.watches.iter().position(|other| *other == watch);
                self.watches.remove(index.ok_or("ENOENT")?);
            }
            READ => return Ok(self.visible(transaction, first)?.0.into()),
            DIRECTORY => return Ok(self.visible(transaction, first)?.1),
            DIRECTORY_PART => {
                let listing = self.visible(transaction, first)?.1;
                return Ok(self.part(&listing, second?.parse().map_err(|_| "EINVAL")?));
            }
            WRITE => self.change(transaction, first, Some(rest))?,
            RM => self.change(transaction, first, None)?,
            _ => return Err("ENOSYS"),
        }
        Ok("OK\0".into())
    }

    /// A node's value and listing.
    fn visible(&self, transaction: u32, path: &str) -> Result<(&str, String), Errno> {
        let (nodes, path) = (self.view(transaction)?, self.resolve(path)?);
        nodes.check(&path, Permission::Read)?;
        let listing = nodes
            .children(&path)
            .into_iter()
            .map(|name| name + "\0")
            .collect();
        Ok((nodes.read(&path).ok_or("ENOENT")?, listing))
    }

    fn part(&self, listing: &str, offset: usize) -> String {
        let mut part = format!("{}\0", self.generation);
        for name in listing.get(offset..).unwrap_or("").split_inclusive('\0') {
            if part.len() + name.len() >= PAYLOAD_MAX {
                return part;
            }
            part += name;
        }
        part + "\0"
    }

    fn change(&mut self, transaction: u32, path: &str, value: Option<&str>) -> Result<(), Errno> {
        let (nodes, path) = (self.view(transaction)?, self.resolve(path)?);
        nodes.check(&path, Permission::Write)?;
        match value {
            Some(value) if value.len() > MAX_VALUE => return Err("ENOSPC"),
            Some(_) if nodes.read(&path).is_none() && nodes.owned_by_guest() >= MAX_NODES => {
                return Err("ENOSPC");
            }
            None if nodes.read(path.rsplit_once('/').unwrap().0).is_none() => return Err("ENOENT"),
            _ => {}
        }
        let change = (path, value.map(String::from));
        let Some(transaction) = self.transactions.get_mut(&transaction) else {
            self.apply(&change);
            return Ok(());
        };
        match value {
            Some(value) => transaction.nodes.write(&change.0, value),
            None => transaction.nodes.remove(&change.0),
        }
        transaction.changes.push(change);
        Ok(())
    }

    fn start_transaction(&mut self) -> Result<String, Errno> {
        if self.transactions.len() == MAX_TRANSACTIONS {
            return Err("ENOSPC");
        }
        self.last_transaction += 1;
        let (nodes, generation) = (self.nodes.clone(), self.generation);
        let transaction = Transaction {
            nodes,
            generation,
            changes: Vec::new(),
        };
        self.transactions.insert(self.last_transaction, transaction);
        Ok(format!("{}\0", self.last_transaction))
    }

    /// As in QEMU, the strictest of the daemons, any change at all since the start is a conflict.
    fn end_transaction(&mut self, id: u32, verdict: &str) -> Result<(), Errno> {
        let transaction = self.transactions.remove(&id).ok_or("ENOENT")?;
        match verdict {
            "F" => {}
            "T" if self.forced_conflicts > 0 || transaction.generation != self.generation => {
                self.forced_conflicts = self.forced_conflicts.saturating_sub(1);
                return Err("EAGAIN");
            }
            "T" => transaction
                .changes
                .iter()
                .for_each(|change| self.apply(change)),
            _ => return Err("EINVAL"),
        }
        Ok(())
    }

    fn watch(&mut self, path: &str, token: &str) -> Result<(), Errno> {
        self.resolve(path)?;
        let watch = (path.into(), token.into());
        if self.watches.contains(&watch) {
            return Err("EEXIST");
        } else if self.watches.len() == MAX_WATCHES {
            return Err("E2BIG");
        }
        self.watches.push(watch);
        self.fire(path, token);
        Ok(())
    }

    fn view(&self, transaction: u32) -> Result<&Nodes, Errno> {
        match transaction {
            0 => Ok(&self.nodes),
            id => Ok(&self.transactions.get(&id).ok_or("ENOENT")?.nodes),
        }
    }

    fn resolve(&self, path: &str) -> Result<String, Errno> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-/_@".contains(c);
        let malformed = path.is_empty() || path.ends_with('/') || path.contains("//");
        if malformed || !path.chars().all(allowed) {
            Err("EINVAL")
        } else {
            Ok(self.absolute(path))
        }
    }

    pub fn absolute(&self, path: &str) -> String {
        if path.starts_with('/') {
            path.into()
        } else {
            format!("{}/{path}", self.home)
        }
    }

    fn fire(&mut self, path: &str, token: &str) {
        self.send([WATCH_EVENT, 0, 0], &format!("{path}\0{token}\0"));
    }

    fn send(&mut self, header: [u32; 3], body: &str) {
        if self.muted {
            return;
        }
        self.output.extend(
            header
                .into_iter()
                .chain([body.len() as u32])
                .flat_map(u32::to_le_bytes),
        );
        self.output.extend(body.bytes());
    }
}
