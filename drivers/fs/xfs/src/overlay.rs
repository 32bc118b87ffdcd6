//! The bytes that replaying the log would have written to the disk.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::ops::Range;

use quod_fs_driver::arithmetic::{Arithmetic, span};

/// Runs of bytes that do not overlap, by where on the disk each starts.
#[derive(Default)]
pub struct Overlay(BTreeMap<u64, Box<[u8]>>);

impl Overlay {
    pub fn write(&mut self, at: u64, bytes: Box<[u8]>) {
        if !bytes.is_empty() {
            self.forget(span(at, bytes.len() as u64));
            self.0.insert(at, bytes);
        }
    }

    /// Lets the disk show through in `range`.
    pub fn forget(&mut self, range: Range<u64>) {
        self.split(range.start);
        self.split(range.end);
        self.0.extract_if(range, |_, _| true).for_each(drop);
    }

    /// Cuts in two the run that crosses `at`, if one does.
    fn split(&mut self, at: u64) {
        if let Some((start, run)) = self.0.range_mut(..at).next_back()
            && let Some((front, back @ [_, ..])) = run.split_at_checked(at.minus(*start) as usize)
        {
            let back = back.into();
            *run = front.into();
            self.0.insert(at, back);
        }
    }

    /// Lays itself over `bytes`, which were read from `at`, and says whether it covers any.
    pub fn apply(&self, at: u64, bytes: &mut [u8]) -> bool {
        let mut covers_any = false;
        for (&start, run) in self.0.range(..at.plus(bytes.len() as u64)).rev() {
            let Some(run @ [_, ..]) = run.get(at.minus(start) as usize..) else {
                break;
            };
            let covered = bytes.iter_mut().skip(start.minus(at) as usize);
            covered.zip(run).for_each(|(old, new)| *old = *new);
            covers_any = true;
        }
        covers_any
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_writes_win_and_forgotten_bytes_show_the_disk() {
        let mut overlay = Overlay::default();
        overlay.write(2, (*b"aaaaaaaa").into());
        overlay.write(4, (*b"bb").into());
        overlay.write(9, (*b"ccc").into());
        overlay.forget(5..7);
        let mut bytes = [b'.'; 10];
        assert!(overlay.apply(3, &mut bytes));
        assert_eq!(&bytes, b"ab..aaccc.");
        assert!(!overlay.apply(5, &mut [0; 2]));
        assert!(!overlay.apply(12, &mut [0; 9]));
    }
}
