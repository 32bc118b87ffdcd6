//! The layouts and numbers from Xen's public headers that this crate needs, under their C names.

use core::mem::offset_of;

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The `protocol` key of a device whose ring has the layout of a 64-bit x86 guest.
pub const XEN_IO_PROTO_ABI_X86_64: &str = "x86_64-abi";
/// The same for a 32-bit x86 guest, which aligns 64-bit fields to four bytes.
pub const XEN_IO_PROTO_ABI_X86_32: &str = "x86_32-abi";

/// `struct grant_entry_v1`, one entry of the grant table.
#[repr(C)]
pub struct GrantEntry {
    /// The bits of [`GrantFlags`].
    pub flags: u16,
    /// The domain that may use the grant.
    pub domid: u16,
    /// The granted frame.
    pub frame: u32,
}

bitflags::bitflags! {
    /// The `GTF_*` bits of a [`GrantEntry`].
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct GrantFlags: u16 {
        /// The other domain may map or copy the frame.
        const PERMIT_ACCESS = 1;
        /// It may not write to it.
        const READONLY = 1 << 2;
        /// Set by Xen while the grant is in use.
        const READING = 1 << 3;
        /// Set by Xen while the grant is in use for writing.
        const WRITING = 1 << 4;
    }
}

/// From here on a domain id names no domain.
pub const DOMID_FIRST_RESERVED: u16 = 0x7ff0;

/// The grant references below this belong to the toolstack.
pub const GNTTAB_NR_RESERVED_ENTRIES: u32 = 8;

/// What precedes the slots of every shared ring, such as `struct blkif_sring`.
#[repr(C)]
pub struct RingHeader {
    /// How many requests the frontend has published.
    pub req_prod: u32,
    /// The backend wants an event when `req_prod` reaches this.
    pub req_event: u32,
    /// How many responses the backend has published.
    pub rsp_prod: u32,
    /// The frontend wants an event when `rsp_prod` reaches this.
    pub rsp_event: u32,
    padding: [u8; 48],
}

/// The size of each of the two xenstore rings.
pub const XENSTORE_RING_SIZE: usize = 1024;
/// The longest body of a xenstore message.
pub const XENSTORE_PAYLOAD_MAX: usize = 4096;
/// The longest absolute xenstore path.
pub const XENSTORE_ABS_PATH_MAX: usize = 3072;

/// `struct xenstore_domain_interface`, the start of the xenstore page.
#[repr(C)]
pub struct StoreInterface {
    /// Bytes for the daemon.
    pub req: [u8; XENSTORE_RING_SIZE],
    /// Bytes from the daemon.
    pub rsp: [u8; XENSTORE_RING_SIZE],
    /// How many bytes the daemon has read.
    pub req_cons: u32,
    /// How many bytes the guest has written.
    pub req_prod: u32,
    /// How many bytes the guest has read.
    pub rsp_cons: u32,
    /// How many bytes the daemon has written.
    pub rsp_prod: u32,
}

/// `struct xsd_sockmsg`, the header of a xenstore message.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StoreHeader {
    /// One of the `XS_*` numbers.
    pub r#type: u32,
    /// Chosen by the guest and echoed in the reply.
    pub req_id: u32,
    /// The transaction, or 0 for none.
    pub tx_id: u32,
    /// The length of the body that follows.
    pub len: u32,
}

/// Lists the children of a node.
pub const XS_DIRECTORY: u32 = 1;
/// Reads a node.
pub const XS_READ: u32 = 2;
/// Registers a watch.
pub const XS_WATCH: u32 = 4;
/// Removes a watch.
pub const XS_UNWATCH: u32 = 5;
/// Opens a transaction.
pub const XS_TRANSACTION_START: u32 = 6;
/// Commits or abandons a transaction.
pub const XS_TRANSACTION_END: u32 = 7;
/// Writes a node, creating its parents.
pub const XS_WRITE: u32 = 11;
/// Removes a node and its children.
pub const XS_RM: u32 = 13;
/// Sent by the daemon when a watch fires.
pub const XS_WATCH_EVENT: u32 = 15;
/// Sent by the daemon in place of a reply.
pub const XS_ERROR: u32 = 16;
/// Lists the children of a node from an offset on.
pub const XS_DIRECTORY_PART: u32 = 22;

/// `struct ring_shared`, the indices of one direction of a vchan.
#[repr(C)]
pub struct RingShared {
    /// How many bytes have been read.
    pub cons: u32,
    /// How many bytes have been written.
    pub prod: u32,
}

/// `struct vchan_interface`, the start of a vchan's control page. The grant references of the left
/// ring's pages follow it, and then those of the right ring's.
#[repr(C)]
pub struct VchanInterface {
    /// The ring that the client writes.
    pub left: RingShared,
    /// The ring that the server writes.
    pub right: RingShared,
    /// The left ring's size in bytes, as a power of two.
    pub left_order: u16,
    /// The right ring's.
    pub right_order: u16,
    /// 2 until the client connects, 1 while it is there, and 0 once it has gone.
    pub cli_live: u8,
    /// 1 while the server is there, and then 0.
    pub srv_live: u8,
    /// What the client is to send an event for, as `VCHAN_NOTIFY_*` bits.
    pub cli_notify: u8,
    /// What the server is to send an event for.
    pub srv_notify: u8,
}

/// Asks for an event when the other end has written.
pub const VCHAN_NOTIFY_WRITE: u8 = 1;
/// Asks for an event when the other end has read.
pub const VCHAN_NOTIFY_READ: u8 = 2;

const _: () = {
    assert!(size_of::<GrantEntry>() == 8 && offset_of!(GrantEntry, frame) == 4);
    assert!(size_of::<RingHeader>() == 64 && offset_of!(RingHeader, rsp_event) == 12);
    assert!(offset_of!(StoreInterface, req_cons) == 2048);
    assert!(offset_of!(StoreInterface, rsp_prod) == 2060);
    assert!(size_of::<StoreHeader>() == 16 && offset_of!(StoreHeader, len) == 12);
};
