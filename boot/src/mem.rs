//! The memory routines that compiled code calls. A guest build exports them under their C names.
//!
//! They use SSE moves, which run at memory speed on hardware and also do well under emulation,
//! where `rep movsb` takes a step for each byte. They are assembly because a compiler may turn a
//! copying loop back into a call to `memcpy`.

use core::arch::naked_asm;

/// Copies `len` bytes and returns `to`. The two may overlap.
///
/// # Safety
/// `from` must be readable and `to` writable for `len` bytes.
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn memmove(to: *mut u8, from: *const u8, len: usize) -> *mut u8 {
    naked_asm!(
        "mov rax, rdi",
        // Up to 64 bytes: load both ends, which may meet or cross, and then store them.
        "cmp rdx, 16",
        "jb 3f",
        "movups xmm0, [rsi]",
        "movups xmm3, [rsi + rdx - 16]",
        "cmp rdx, 32",
        "jbe 2f",
        "movups xmm1, [rsi + 16]",
        "movups xmm2, [rsi + rdx - 32]",
        "cmp rdx, 64",
        "ja 7f",
        "movups [rdi + 16], xmm1",
        "movups [rdi + rdx - 32], xmm2",
        "2: movups [rdi], xmm0",
        "movups [rdi + rdx - 16], xmm3",
        "ret",
        "3: cmp edx, 8",
        "jb 4f",
        "mov rcx, [rsi]",
        "mov rsi, [rsi + rdx - 8]",
        "mov [rdi], rcx",
        "mov [rdi + rdx - 8], rsi",
        "ret",
        "4: cmp edx, 4",
        "jb 5f",
        "mov ecx, [rsi]",
        "mov esi, [rsi + rdx - 4]",
        "mov [rdi], ecx",
        "mov [rdi + rdx - 4], esi",
        "ret",
        "5: test edx, edx",
        "jz 6f",
        "mov ecx, edx",
        "shr ecx, 1",
        "movzx r8d, byte ptr [rsi]",
        "movzx r9d, byte ptr [rsi + rcx]",
        "movzx esi, byte ptr [rsi + rdx - 1]",
        "mov [rdi], r8b",
        "mov [rdi + rcx], r9b",
        "mov [rdi + rdx - 1], sil",
        "6: ret",
        // More: 64 bytes a turn, in the direction that reads each byte before overwriting it.
        // The far end is loaded first and stored last, which covers the partial turn.
        "7: mov rcx, rdi",
        "sub rcx, rsi",
        "cmp rcx, rdx",
        "jb 9f",
        "movups xmm0, [rsi + rdx - 64]",
        "movups xmm1, [rsi + rdx - 48]",
        "lea rdx, [rdi + rdx - 64]",
        "8:",
        ".irp n, 4, 5, 6, 7",
        "movups xmm\\n, [rsi + 16 * (\\n - 4)]",
        ".endr",
        ".irp n, 4, 5, 6, 7",
        "movups [rdi + 16 * (\\n - 4)], xmm\\n",
        ".endr",
        "add rsi, 64",
        "add rdi, 64",
        "cmp rdi, rdx",
        "jb 8b",
        ".irp n, 0, 1, 2, 3",
        "movups [rdx + 16 * \\n], xmm\\n",
        ".endr",
        "ret",
        "9: movups xmm2, [rsi + 32]",
        "movups xmm3, [rsi + 48]",
        "22: sub rdx, 64",
        ".irp n, 4, 5, 6, 7",
        "movups xmm\\n, [rsi + rdx + 16 * (\\n - 4)]",
        ".endr",
        ".irp n, 4, 5, 6, 7",
        "movups [rdi + rdx + 16 * (\\n - 4)], xmm\\n",
        ".endr",
        "cmp rdx, 64",
        "ja 22b",
        ".irp n, 0, 1, 2, 3",
        "movups [rdi + 16 * \\n], xmm\\n",
        ".endr",
        "ret",
    )
}

/// Copies `len` bytes and returns `to`.
///
/// # Safety
/// As for [`memmove`].
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn memcpy(to: *mut u8, from: *const u8, len: usize) -> *mut u8 {
    naked_asm!("jmp {}", sym memmove)
}

/// Sets `len` bytes to the low byte of `value` and returns `to`.
///
/// # Safety
/// `to` must be writable for `len` bytes.
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn memset(to: *mut u8, value: i32, len: usize) -> *mut u8 {
    naked_asm!(
        "mov rax, rdi",
        "cmp rdx, 16",
        "jb 4f",
        "movzx esi, sil",
        "imul esi, esi, 0x01010101",
        "movd xmm0, esi",
        "pshufd xmm0, xmm0, 0",
        "movups [rdi], xmm0",
        "cmp rdx, 128",
        "jb 3f",
        "2: add rdx, -128",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rdi + rdx + 16 * \\n], xmm0",
        ".endr",
        "cmp rdx, 128",
        "jae 2b",
        "3: sub rdx, 16",
        "jbe 5f",
        "movups [rdi + rdx], xmm0",
        "jmp 3b",
        "4: sub rdx, 1",
        "jb 5f",
        "mov [rdi + rdx], sil",
        "jmp 4b",
        "5: ret",
    )
}

/// Compares `len` bytes, and returns the difference between the first two that differ, or zero.
///
/// # Safety
/// Both must be readable for `len` bytes.
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn memcmp(left: *const u8, right: *const u8, len: usize) -> i32 {
    naked_asm!(
        "2: cmp rdx, 16",
        "jb 3f",
        "mov rax, [rdi]",
        "mov rcx, [rdi + 8]",
        "xor rax, [rsi]",
        "xor rcx, [rsi + 8]",
        "or rax, rcx",
        "jnz 3f",
        "add rdi, 16",
        "add rsi, 16",
        "sub rdx, 16",
        "jmp 2b",
        "3: xor eax, eax",
        "4: sub rdx, 1",
        "jb 5f",
        "movzx eax, byte ptr [rdi]",
        "movzx ecx, byte ptr [rsi]",
        "inc rdi",
        "inc rsi",
        "sub eax, ecx",
        "jz 4b",
        "5: ret",
    )
}

/// Returns zero if the `len` bytes are the same in both.
///
/// # Safety
/// As for [`memcmp`].
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn bcmp(left: *const u8, right: *const u8, len: usize) -> i32 {
    naked_asm!(
        "cmp rdx, 8",
        "jb {}",
        // From the end, where names that share a directory tend to differ.
        "2: mov rax, [rdi + rdx - 8]",
        "cmp rax, [rsi + rdx - 8]",
        "jne 3f",
        "sub rdx, 8",
        "cmp rdx, 8",
        "ja 2b",
        "mov rax, [rdi]",
        "cmp rax, [rsi]",
        "3: setne al",
        "movzx eax, al",
        "ret",
        sym memcmp,
    )
}

/// Counts the bytes before the first NUL.
///
/// # Safety
/// `text` must be readable up to a NUL.
#[cfg_attr(panic = "abort", unsafe(no_mangle))]
#[unsafe(naked)]
pub unsafe extern "sysv64" fn strlen(text: *const u8) -> usize {
    naked_asm!(
        "mov rax, -1",
        "2: inc rax",
        "cmp byte ptr [rdi + rax], 0",
        "jne 2b",
        "ret",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern() -> Vec<u8> {
        (0..700u32).map(|index| (index * 7 % 251) as u8).collect()
    }

    #[test]
    fn moves_every_length_at_every_overlap() {
        let (original, from) = (pattern(), 200);
        for len in 0..=300 {
            for to in (0..400usize).filter(|to| to.abs_diff(from) < 70 || to % 33 == 0) {
                let (mut ours, mut expected) = (original.clone(), original.clone());
                expected.copy_within(from..from + len, to);
                let base = ours.as_mut_ptr();
                // SAFETY: both ranges end within the 700 bytes.
                let result = unsafe { memcpy(base.add(to), base.add(from), len) };
                assert_eq!(result, base.wrapping_add(to));
                assert_eq!(ours, expected, "{len} bytes to {to}");
            }
        }
    }

    #[test]
    fn sets_every_length_and_nothing_beside() {
        for len in 0..600 {
            let (mut ours, mut expected) = (pattern(), pattern());
            expected[3..3 + len].fill(0xfe);
            // SAFETY: the range ends within the 700 bytes.
            unsafe { memset(ours.as_mut_ptr().add(3), -2, len) };
            assert_eq!(ours, expected, "{len} bytes");
        }
    }

    #[test]
    fn the_first_difference_decides_a_comparison() {
        let left = pattern();
        for at in 0..70 {
            let mut right = pattern();
            (right[at], right[at + 1]) = (0xff, 0);
            for len in 0..80 {
                // SAFETY: both hold 700 bytes.
                let order = unsafe { memcmp(left.as_ptr(), right.as_ptr(), len) };
                assert_eq!(order.cmp(&0), left[..len].cmp(&right[..len]));
            }
        }
    }

    #[test]
    fn any_one_difference_makes_two_ranges_unequal() {
        let left = pattern();
        for at in 0..70 {
            let mut right = pattern();
            right[at] ^= 0x80;
            for len in 0..80 {
                // SAFETY: both hold 700 bytes.
                let verdict = unsafe { bcmp(left.as_ptr(), right.as_ptr(), len) };
                assert_eq!(verdict == 0, len <= at, "byte {at} of {len}");
            }
        }
    }

    #[test]
    fn measures_strings() {
        for text in [c"", c"xvda"] {
            // SAFETY: a `CStr` ends in a NUL.
            assert_eq!(unsafe { strlen(text.as_ptr().cast()) }, text.count_bytes());
        }
    }
}
