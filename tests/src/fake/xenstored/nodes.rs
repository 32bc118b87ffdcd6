//! Xenstore's tree, and what the guest may do with each node.

use std::collections::BTreeMap;

/// What the guest may do with a node. A new node takes its parent's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    None,
    Read,
    Write,
}

/// An error as xenstored names it.
pub type Errno = &'static str;

#[derive(Clone, Default)]
pub struct Nodes(BTreeMap<String, (String, Permission)>);

impl Nodes {
    pub fn read(&self, path: &str) -> Option<&str> {
        self.0.get(path).map(|(value, _)| value.as_str())
    }

    pub fn write(&mut self, path: &str, value: &str) {
        let permission = self.permission(path);
        for (end, _) in path.match_indices('/').skip(1) {
            self.0
                .entry(path[..end].into())
                .or_insert((String::new(), permission));
        }
        self.0.insert(path.into(), (value.into(), permission));
    }

    pub fn set_permission(&mut self, path: &str, permission: Permission) {
        self.0.get_mut(path).expect("the node exists").1 = permission;
    }

    pub fn remove(&mut self, path: &str) {
        self.0.retain(|other, _| !is_within(other, path));
    }

    pub fn children(&self, path: &str) -> Vec<String> {
        let prefix = format!("{path}/");
        let below = self
            .0
            .range(prefix.clone()..)
            .map_while(|(path, _)| path.strip_prefix(&prefix));
        below
            .filter(|name| !name.contains('/'))
            .map(String::from)
            .collect()
    }

    /// How many nodes count towards the guest's quota.
    pub fn owned_by_guest(&self) -> usize {
        self.0
            .values()
            .filter(|(_, permission)| *permission == Permission::Write)
            .count()
    }

    /// A missing node is judged by its nearest ancestor, so it can be `EACCES` and not `ENOENT`.
    pub fn check(&self, path: &str, needed: Permission) -> Result<(), Errno> {
        if self.permission(path) >= needed {
            Ok(())
        } else {
            Err("EACCES")
        }
    }

    fn permission(&self, path: &str) -> Permission {
        match (self.0.get(path), path.rsplit_once('/')) {
            (Some((_, permission)), _) => *permission,
            (None, Some((parent, _))) => self.permission(parent),
            (None, None) => Permission::None,
        }
    }
}

pub fn is_within(path: &str, ancestor: &str) -> bool {
    path.strip_prefix(ancestor)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
