/* The kernel image. It runs where it is loaded, with virtual addresses equal to physical ones.
   Each part starts on a page of its own, so that each can have its own permissions. */

ENTRY(quod_pvh_entry)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
    unpack PT_LOAD FLAGS(5);
    note PT_NOTE FLAGS(4);
}

SECTIONS {
    /* Under QEMU the first megabyte belongs to the BIOS until we are entered. */
    . = 1M;

    quod_text_start = .;
    .text : { *(.text .text.*) } :text

    . = ALIGN(4K);
    quod_rodata_start = .;
    .note.Xen : { KEEP(*(.note.Xen)) } :rodata :note
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) } :rodata
    .got : { *(.got .got.*) } :rodata

    . = ALIGN(4K);
    quod_data_start = .;
    .data : { *(.data .data.*) } :data
    .bss : { *(.bss .bss.* COMMON) } :data

    . = ALIGN(4K);
    quod_image_end = .;
    /* Not part of the image: its page is free memory once it has run. */
    .unpack : { KEEP(*(.unpack)) } :unpack

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table .gcc_except_table.* .note.gnu.* .comment) }
}
