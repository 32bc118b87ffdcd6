//! A map for a handful of entries. Each `BTreeMap` type would add kilobytes to every appliance.

use alloc::{string::String, vec::Vec};
use core::cmp::Ordering;

/// Values by name, with the names in a given order.
pub(crate) struct Sorted<T> {
    entries: Vec<(String, T)>,
    order: fn(&str, &str) -> Ordering,
}

impl<T> Sorted<T> {
    pub fn new(order: fn(&str, &str) -> Ordering) -> Self {
        let entries = Vec::new();
        Self { entries, order }
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        Some(&self.entries[self.position(name).ok()?].1)
    }

    /// Adds or replaces.
    pub fn insert(&mut self, name: &str, value: T) {
        match self.position(name) {
            Ok(index) => self.entries[index].1 = value,
            Err(index) => self.entries.insert(index, (name.into(), value)),
        }
    }

    pub fn remove(&mut self, name: &str) {
        if let Ok(index) = self.position(name) {
            self.entries.remove(index);
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(String, T)> {
        self.entries.iter()
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.iter().map(|(name, _)| name)
    }

    fn position(&self, name: &str) -> Result<usize, usize> {
        self.entries
            .binary_search_by(|(other, _)| (self.order)(other, name))
    }
}
