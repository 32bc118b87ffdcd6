//! The processor's CRC32C instruction. Using it takes unsafe code, which a crate that parses a disk
//! forbids.

/// Continues a CRC32C over `bytes`, or gives `None` if the processor has no instruction for that.
/// `state` and the result are the CRC's register, without the inversions at the start and the end.
#[inline(always)]
pub fn hardware_crc32c(state: u32, bytes: &[u8]) -> Option<u32> {
    #[cfg(target_arch = "x86_64")]
    {
        cpufeatures::new!(sse4_2, "sse4.2");
        if sse4_2::get() {
            // SAFETY: the processor has the one feature that the function is built for.
            return Some(unsafe { with_sse4_2(state, bytes) });
        }
    }
    _ = (state, bytes);
    None
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn with_sse4_2(state: u32, bytes: &[u8]) -> u32 {
    use core::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u32, _mm_crc32_u64};

    let (words, mut rest) = bytes.as_chunks();
    let step = |wide, word: &[u8; 8]| _mm_crc32_u64(wide, u64::from_le_bytes(*word));
    // A kernel is built for size, so the compiler unrolls no loop.
    let (rounds, words) = words.as_chunks();
    let mut wide = u64::from(state);
    for [a, b, c, d] in rounds {
        wide = step(step(step(step(wide, a), b), c), d);
    }
    for word in words {
        wide = step(wide, word);
    }
    let mut state = wide as u32;
    if let Some((half, after)) = rest.split_first_chunk() {
        (state, rest) = (_mm_crc32_u32(state, u32::from_le_bytes(*half)), after);
    }
    (rest.iter()).fold(state, |state, byte| _mm_crc32_u8(state, *byte))
}
