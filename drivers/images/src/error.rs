//! What can go wrong with an image.

use alloc::string::String;

use quod_block::Format;

/// The result of an operation on an image.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why an image was refused, or a read of it failed.
///
/// Requests to [`Image::disk`](crate::Image::disk) carry it in [`quod_block::Error::Driver`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
// With a word-sized discriminant, `?` copies the error in whole words, which takes far less code.
#[repr(usize)]
pub enum Error {
    /// The disk holds something else.
    #[error("not {}: found {}", wanted.name(), found.name())]
    WrongFormat {
        /// The format that was asked for.
        wanted: Format,
        /// What the start of the disk looks like.
        found: Format,
    },
    /// The image needs a cargo feature, named here, that this build lacks.
    #[error("this build cannot read the image: it needs the cargo feature `{0}`")]
    NotBuiltIn(&'static str),
    /// The image uses a part of its format that Quod does not read.
    #[error("Quod cannot read {0}")]
    Unsupported(&'static str),
    /// The qcow2 image has an incompatible feature that Quod does not know.
    #[error("the qcow2 image needs the unknown feature {name:?} (incompatible bit {bit})")]
    UnknownFeature {
        /// Its bit in the header.
        bit: u32,
        /// What the image calls it, if anything.
        name: String,
    },
    /// QEMU has marked the qcow2 image as corrupt.
    #[error("the qcow2 image is marked corrupt: repair it with `qemu-img check -r all FILE`")]
    MarkedCorrupt,
    /// A field of a header is invalid.
    #[error("bad image header: invalid {field} ({value})")]
    Header {
        /// The field.
        field: &'static str,
        /// What it says.
        value: u64,
    },
    /// The named part of a VHD does not match its checksum.
    #[error("corrupt VHD: its {0} has the wrong checksum")]
    Checksum(&'static str),
    /// A table entry is invalid, or compressed data is.
    #[error("corrupt image: {problem}, for the data at offset {offset}")]
    Corrupt {
        /// What is wrong.
        problem: &'static str,
        /// The byte of the image's content that could not be read.
        offset: u64,
    },
    /// The image refers to this byte of the disk that holds it, which is not that long.
    #[error(
        "the image refers to byte {0}, past the end of its disk: it has been cut short, so copy \
         it again"
    )]
    PastEnd(u64),
    /// The image names this backing disk, and none was given.
    #[error("the image needs its backing disk {0:?}")]
    BackingMissing(String),
    /// A backing disk was given for an image that names none.
    #[error("the image has no backing disk, but one was given")]
    BackingUnexpected,
    /// The backing disk of a differencing VHD is not the VHD that it was made from.
    #[error("the differencing VHD was made from another parent: their unique ids differ")]
    WrongParent,
    /// The heap is exhausted.
    #[error("not enough memory for the image: give the guest more memory")]
    OutOfMemory,
    /// The disk under the image, or the backing disk, failed a request.
    #[error(transparent)]
    Disk(#[from] quod_block::Error),
    /// The image refers to bytes less than a block past the end of its disk. Its file may have
    /// them, since a loop device leaves out a partial last block.
    #[error(
        "the image refers to byte {offset}, past the end of its disk: it has been cut short, or \
         its file ends within a block (`truncate -s %{block_size} FILE` mends only that)"
    )]
    #[non_exhaustive]
    OddLength {
        /// The first byte that is missing.
        offset: u64,
        /// The block size of the disk.
        block_size: u32,
    },
    /// The format of a new image cannot hold a disk of this size.
    #[error("the format holds at most {limit} bytes, and the disk has {size}")]
    TooLarge {
        /// The bytes of the content.
        size: u64,
        /// The most that the format allows.
        limit: u64,
    },
    /// A new image is longer than the disk that it is written to, which has this many bytes.
    #[error("the new image does not fit in its target of {0} bytes")]
    TargetTooSmall(u64),
    /// The content of a new image was given at this offset after a later one, or past its end.
    #[error("the content at offset {0} is out of order, or passes the end of the new image")]
    OutOfOrder(u64),
}

/// Refuses a header whose `field` is `value`, unless that is `valid`.
pub(crate) fn ensure(valid: bool, field: &'static str, value: impl Into<u64>) -> Result {
    match valid {
        true => Ok(()),
        false => Err(Error::Header {
            field,
            value: value.into(),
        }),
    }
}

impl From<alloc::collections::TryReserveError> for Error {
    fn from(_: alloc::collections::TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

impl From<Error> for quod_block::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Disk(error) => error,
            own => Self::driver(own),
        }
    }
}
