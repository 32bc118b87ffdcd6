//! The three hashes by which a directory's index may order names.

use core::num::Wrapping;

use super::superblock::{Superblock, UNSIGNED_HASH};
use crate::error::{Checked, Damage};

type Word = Wrapping<u32>;

const LEGACY: u8 = 0;
pub const HALF_MD4: u8 = 1;
const TEA: u8 = 2;

/// What a filesystem's hashes depend on, besides the name.
#[derive(Clone, Copy)]
pub struct Hasher {
    seed: [Word; 4],
    /// The first implementation hashed C's `char`, whose sign depends on the processor.
    unsigned: bool,
    /// The hash for a new index.
    pub default_version: u8,
}

impl Hasher {
    pub fn new(superblock: &Superblock) -> Self {
        const MD4_START: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
        let seed = superblock.hash_seed.map(|word| word.get());
        Self {
            seed: if seed == [0; 4] { MD4_START } else { seed }.map(Wrapping),
            unsigned: superblock.flags.get() & UNSIGNED_HASH != 0,
            default_version: match superblock.def_hash_version {
                known @ LEGACY..=TEA => known,
                _ => HALF_MD4,
            },
        }
    }

    /// The hash of `name`, which is always even.
    pub fn hash(&self, version: u8, name: &[u8]) -> Checked<u32> {
        let mut state = self.seed;
        let rests = |step| {
            (0..name.len())
                .step_by(step)
                .filter_map(|at| name.get(at..))
        };
        let hash = match version {
            LEGACY => self.legacy(name),
            HALF_MD4 => {
                rests(32).for_each(|rest| half_md4(&mut state, self.words(rest)));
                state[1]
            }
            TEA => {
                rests(16).for_each(|rest| tea(&mut state, self.words(rest)));
                state[0]
            }
            _ => return Err(Damage("a directory's index has an unknown hash")),
        };
        // Linux keeps the highest value to mean the end of a directory.
        Ok((hash.0 & !1).min(0xffff_fffc))
    }

    fn widen(&self, byte: u8) -> Word {
        Wrapping(match self.unsigned {
            true => byte.into(),
            false => i32::from(byte.cast_signed()).cast_unsigned(),
        })
    }

    /// The front of `rest` as words, padded with its length.
    fn words<const N: usize>(&self, rest: &[u8]) -> [Word; N] {
        let mut words = [Wrapping(u32::from_le_bytes([rest.len() as u8; 4])); N];
        for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
            for byte in bytes {
                *word = (*word << 8) + self.widen(*byte);
            }
        }
        words
    }

    fn legacy(&self, name: &[u8]) -> Word {
        let (mut hash, mut previous): (Word, Word) = (Wrapping(0x12a3_fe2d), Wrapping(0x37ab_e8f9));
        for byte in name {
            let mut next = previous + (hash ^ (self.widen(*byte) * Wrapping(7_152_373)));
            if next.0 >> 31 != 0 {
                next -= Wrapping(0x7fff_ffff);
            }
            (previous, hash) = (hash, next);
        }
        hash << 1
    }
}

/// MD4's three rounds, over eight words instead of sixteen.
fn half_md4(state: &mut [Word; 4], [w0, w1, w2, w3, w4, w5, w6, w7]: [Word; 8]) {
    #[inline(always)]
    fn round(
        state: &mut [Word; 4],
        mix: impl Fn(Word, Word, Word) -> Word,
        constant: u32,
        input: [Word; 8],
        shifts: [u32; 4],
    ) {
        for half in input.as_chunks::<4>().0 {
            for (word, shift) in half.iter().zip(shifts) {
                let [a, b, c, d] = *state;
                let sum = a + mix(b, c, d) + *word + Wrapping(constant);
                *state = [d, Wrapping(sum.0.rotate_left(shift)), b, c];
            }
        }
    }
    let choose = |x: Word, y: Word, z: Word| x & y | !x & z;
    let majority = |x: Word, y: Word, z: Word| x & y | x & z | y & z;
    let parity = |x: Word, y: Word, z: Word| x ^ y ^ z;
    let mut next = *state;
    let input = [w0, w1, w2, w3, w4, w5, w6, w7];
    round(&mut next, choose, 0, input, [3, 7, 11, 19]);
    let input = [w1, w3, w5, w7, w0, w2, w4, w6];
    round(&mut next, majority, 0x5a82_7999, input, [3, 5, 9, 13]);
    let input = [w3, w7, w2, w6, w1, w5, w0, w4];
    round(&mut next, parity, 0x6ed9_eba1, input, [3, 9, 11, 15]);
    for (word, next) in state.iter_mut().zip(next) {
        *word += next;
    }
}

/// Sixteen cycles of the Tiny Encryption Algorithm, with the input as the key.
fn tea(state: &mut [Word; 4], [a, b, c, d]: [Word; 4]) {
    let [mut left, mut right, ..] = *state;
    let mut sum: Word = Wrapping(0);
    for _ in 0..16 {
        sum += Wrapping(0x9e37_79b9);
        left += ((right << 4) + a) ^ (right + sum) ^ ((right >> 5) + b);
        right += ((left << 4) + c) ^ (left + sum) ^ ((left >> 5) + d);
    }
    state[0] += left;
    state[1] += right;
}
