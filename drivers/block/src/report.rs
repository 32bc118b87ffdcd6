//! A snapshot of a device's state.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;

/// Named values in the order they were added. It prints as `key: value` lines.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report(Vec<(&'static str, String)>);

impl Report {
    /// Adds a value.
    pub fn add(&mut self, key: &'static str, value: impl fmt::Display) {
        self.add_dyn(key, &value);
    }

    #[inline(never)]
    fn add_dyn(&mut self, key: &'static str, value: &dyn fmt::Display) {
        self.0.push((key, value.to_string()));
    }

    /// The first value under `key`.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter()
            .find_map(|(name, value)| (name == key).then_some(value))
    }

    /// Every key with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().map(|(key, value)| (*key, value.as_str()))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter()
            .try_for_each(|(key, value)| writeln!(out, "{key}: {value}"))
    }
}
