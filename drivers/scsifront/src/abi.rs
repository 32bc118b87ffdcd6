//! The ring's wire format, as Xen's `io/vscsiif.h` defines it.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Run the command in [`Request::cmnd`].
pub const ACT_SCSI_CDB: u8 = 1;
/// Abort the command whose id is [`Request::ref_rqid`].
pub const ACT_SCSI_ABORT: u8 = 2;
/// Reset the device.
pub const ACT_SCSI_RESET: u8 = 3;

/// Data goes to the device.
pub const DMA_TO_DEVICE: u8 = 1;
/// Data comes from the device.
pub const DMA_FROM_DEVICE: u8 = 2;
/// The command moves no data.
pub const DMA_NONE: u8 = 3;

/// The segments that fit in a request.
pub const SG_TABLESIZE: usize = 26;
/// Set in [`Request::nr_segments`] when the segments point at lists of segments.
pub const SG_GRANT: u8 = 0x80;
/// The longest command, in bytes.
pub const MAX_COMMAND_SIZE: usize = 16;
/// The most sense data that a response holds, in bytes.
pub const SENSE_BUFFERSIZE: usize = 96;

/// [`Response::rslt`] of an abort or reset that was carried out.
pub const RSLT_RESET_SUCCESS: i32 = 0x2002;

/// Part of one granted page: `struct scsiif_request_segment`.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Segment {
    /// The page's grant reference.
    pub gref: u32,
    /// The first byte within the page.
    pub offset: u16,
    /// The number of bytes.
    pub length: u16,
}

/// `struct vscsiif_request`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Request {
    /// The frontend's name for this request, echoed in the response.
    pub rqid: u16,
    /// One of the `ACT_` constants.
    pub act: u8,
    /// The valid bytes of `cmnd`.
    pub cmd_len: u8,
    /// The command descriptor block.
    pub cmnd: [u8; MAX_COMMAND_SIZE],
    /// Deprecated, and zero.
    pub timeout_per_command: u16,
    /// The device's channel.
    pub channel: u16,
    /// The device's target.
    pub id: u16,
    /// The device's logical unit.
    pub lun: u16,
    /// The request to abort.
    pub ref_rqid: u16,
    /// One of the `DMA_` constants.
    pub sc_data_direction: u8,
    /// The valid entries of `seg`, and perhaps [`SG_GRANT`].
    pub nr_segments: u8,
    /// The data, or the lists that describe it.
    pub seg: [Segment; SG_TABLESIZE],
    /// Zero.
    pub reserved: [u32; 3],
}

/// `struct vscsiif_response`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Response {
    /// The request that this answers.
    pub rqid: u16,
    /// Unused.
    pub padding: u8,
    /// The valid bytes of `sense_buffer`.
    pub sense_len: u8,
    /// Why the command failed.
    pub sense_buffer: [u8; SENSE_BUFFERSIZE],
    /// The SCSI status in bits 0 to 7, and the host's in bits 16 to 23.
    pub rslt: i32,
    /// The bytes of the request's data that were not transferred.
    pub residual_len: u32,
    /// Unused.
    pub reserved: [u32; 36],
}

const _: () = {
    use core::mem::offset_of;
    assert!(size_of::<Segment>() == 8);
    assert!(size_of::<Request>() == 252 && offset_of!(Request, seg) == 32);
    assert!(size_of::<Response>() == 252 && offset_of!(Response, rslt) == 100);
};
