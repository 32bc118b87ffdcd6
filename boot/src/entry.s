# From `unpack.s`, in flat 32-bit protected mode: %ebx points at the start info, %ebp:%esi is the
# cycle count at entry, and .bss is zero. There is no paging, no stack and no descriptor table.

.set CR0_PE_MP_NE_WP_PG, 0x80010023
.set CR4_PAE_OSFXSR_OSXMMEXCPT, 0x620
.set MSR_EFER, 0xc0000080
.set EFER_LME, 0x100
.set EFER_NXE, 0x800
.set CPUID_EXTENDED_FEATURES, 0x80000001
.set CPUID_NX_BIT, 20
.set PRESENT_WRITABLE, 0x03
.set HUGE, 0x80

.pushsection .text.quod_enter_long_mode, "ax"
.code32
quod_enter_long_mode:
    movl $.Llevel3 + PRESENT_WRITABLE, .Llevel4
    mov $.Llevel2 + PRESENT_WRITABLE, %eax
    xor %ecx, %ecx
1:  mov %eax, .Llevel3(, %ecx, 8)
    add $4096, %eax
    inc %ecx
    cmp ${directories}, %ecx
    jb 1b

    mov $PRESENT_WRITABLE + HUGE, %eax
    xor %ecx, %ecx
2:  mov %eax, .Llevel2(, %ecx, 8)
    add $0x200000, %eax
    inc %ecx
    cmp ${directories} * 512, %ecx
    jb 2b

    mov $CR4_PAE_OSFXSR_OSXMMEXCPT, %eax
    mov %eax, %cr4
    mov $.Llevel4, %eax
    mov %eax, %cr3

    # A guest's CPU policy can hide NX, and turning it on would then fault.
    mov %ebx, %edi
    mov $CPUID_EXTENDED_FEATURES, %eax
    cpuid
    mov %edi, %ebx
    mov $EFER_LME, %eax
    bt $CPUID_NX_BIT, %edx
    jnc 4f
    or $EFER_NXE, %eax
4:  mov $MSR_EFER, %ecx
    xor %edx, %edx
    wrmsr
    mov $CR0_PE_MP_NE_WP_PG, %eax
    mov %eax, %cr0
    lgdt .Lgdt_pointer
    ljmp $8, $3f

.code64
3:  xor %eax, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    lea .Lstack_top(%rip), %rsp

    # The upper halves of the registers are undefined after the change of mode.
    mov %esi, %edx
    shl $32, %rbp
    or %rbp, %rdx
    mov %ebx, %esi
    lea .Limage(%rip), %rdi
    xor %ebp, %ebp
    call quod_start
    ud2
.popsection

.pushsection .rodata.quod_boot, "a"
.balign 8
.Limage:
    .quad quod_text_start, quod_rodata_start, quod_data_start, quod_image_end, .Lstack_guard
.Lgdt:
    .quad 0
    .quad 0x00af9b000000ffff # 64-bit code
.Lgdt_pointer:
    .word .Lgdt_pointer - .Lgdt - 1
    .long .Lgdt
.popsection

.pushsection .bss.quod_boot, "aw", @nobits
.balign 4096
.Llevel4: .skip 4096
.Llevel3: .skip 4096
.Llevel2: .skip 4096 * {directories}
.Lstack_guard: .skip 4096
    .skip {stack_size}
.Lstack_top:
.popsection
