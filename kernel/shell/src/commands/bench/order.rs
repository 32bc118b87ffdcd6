//! Which block comes next.

/// 2^64 divided by the golden ratio: its multiples spread as evenly as any can.
pub const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Scrambles `value`, one to one.
pub fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 32)).wrapping_mul(GOLDEN);
    value = (value ^ (value >> 29)).wrapping_mul(GOLDEN);
    value ^ (value >> 32)
}

/// Numbers below `count`: for ever, or each just once.
pub struct Order {
    count: u64,
    left: u64,
    position: u64,
    /// `None` draws each number at random.
    stride: Option<u64>,
}

impl Order {
    pub fn new(count: u64, random: bool, once: bool) -> Self {
        let stride = match (random, once) {
            (false, _) => Some(1),
            // A stride with no factor in common with the count visits everything before it repeats.
            (true, true) => (scale(GOLDEN, count)..).find(|&stride| gcd(stride, count) == 1),
            (true, false) => None,
        };
        Self {
            count,
            left: if once { count } else { u64::MAX },
            position: 0,
            stride,
        }
    }
}

impl Iterator for Order {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        self.left = self.left.checked_sub(1)?;
        let Some(stride) = self.stride else {
            return Some(scale(mix(self.left), self.count));
        };
        let current = self.position;
        self.position += stride;
        if self.position >= self.count {
            self.position -= self.count;
        }
        Some(current)
    }
}

/// The same fraction of `count` as `value` is of 2^64.
fn scale(value: u64, count: u64) -> u64 {
    ((u128::from(value) * u128::from(count)) >> 64) as u64
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use alloc::{collections::BTreeSet, vec::Vec};

    use super::*;

    #[test]
    fn once_visits_every_block_once() {
        for (count, random) in (1..200).flat_map(|count| [(count, false), (count, true)]) {
            let mut blocks = Vec::from_iter(Order::new(count, random, true));
            blocks.sort_unstable();
            assert_eq!(blocks, Vec::from_iter(0..count));
        }
    }

    #[test]
    fn a_sequence_wraps_and_a_random_draw_covers_the_range() {
        assert!(Order::new(3, false, false).take(5).eq([0, 1, 2, 0, 1]));
        let drawn = BTreeSet::from_iter(Order::new(100, true, false).take(2000));
        assert!(drawn.into_iter().eq(0..100));
    }
}
