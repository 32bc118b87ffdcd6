# The first code to run. `quod build` replaces the kernel's image with one LZ4 block that ends
# where the image does, and this expands it in place: the block is read from behind .bss, so what
# is written never catches up with what is still to be read. As linked, there is no block.
#
# Xen enters in flat 32-bit protected mode with %ebx pointing at the start info, and no stack.
# This keeps %ebx, and passes the cycle count at entry on in %ebp:%esi.

# QEMU reads eight bytes of value, and pads the name to the alignment of the segment.
.pushsection .note.Xen, "a", @note
.balign 4
    .long 4, 8, {note_type}
    .asciz "Xen"
    .quad quod_pvh_entry
.popsection

# A length of 15 in %ecx goes on in further bytes, for as long as they are 255.
.macro finish_length
    cmp $15, %ecx
    jne 2f
1:  movzbl (%esi), %eax
    inc %esi
    add %eax, %ecx
    cmp $255, %eax
    je 1b
2:
.endm

# Copies %ecx bytes to %edi by words. What it writes beyond them is overwritten next.
.macro copy_words from
1:  mov (\from), %eax
    mov %eax, (%edi)
    add $4, \from
    add $4, %edi
    sub $4, %ecx
    jg 1b
    add %ecx, \from
    add %ecx, %edi
.endm

.pushsection .unpack, "ax"
.code32
# `quod build` finds this at the start of the last segment.
.Lblock_size:
    .long 0

.globl quod_pvh_entry
quod_pvh_entry:
    cld
    rdtsc
    mov %eax, %esp
    mov %edx, %ebp
    mov $quod_text_start, %edi
    mov $quod_image_end, %esi
    sub .Lblock_size, %esi
    cmp $quod_image_end, %esi
    je .Lunpacked

# A token with two lengths, that many literal bytes, and the distance back to a match.
.Lsequence:
    movzbl (%esi), %edx
    inc %esi
    mov %edx, %ecx
    shr $4, %ecx
    finish_length
    copy_words %esi
    cmp $quod_image_end, %esi
    jae .Lclear_bss

    mov %edx, %ecx
    and $15, %ecx
    movzwl (%esi), %edx
    add $2, %esi
    finish_length
    add $4, %ecx
    neg %edx
    cmp $-4, %edx
    jg .Lclose_match
    add %edi, %edx
    copy_words %edx
    jmp .Lsequence
.Lclose_match:
    mov (%edi, %edx), %al
    stosb
    dec %ecx
    jnz .Lclose_match
    jmp .Lsequence

.Lclear_bss:
    movl $0, (%edi)
    add $4, %edi
    cmp %esi, %edi
    jb .Lclear_bss

# The operand after each 0xe8 byte, which is mostly a call, had its own offset added to it.
    xor %ecx, %ecx
1:  cmpb $0xe8, quod_text_start(%ecx)
    jne 2f
    sub %ecx, quod_text_start + 1(%ecx)
    add $4, %ecx
2:  inc %ecx
    lea quod_text_start + 4(%ecx), %eax
    cmp $quod_rodata_start, %eax
    jb 1b

.Lunpacked:
    mov %esp, %esi
    jmp quod_enter_long_mode
.code64
.popsection
