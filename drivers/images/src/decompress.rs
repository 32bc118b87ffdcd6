//! Expanding one compressed cluster of a qcow2 image.
//!
//! The image records the length of compressed data only to the next sector, so the input may go on
//! with the start of another cluster. The output must come to exactly one cluster.

use crate::error::{Error, Result};

/// How an image's clusters are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    /// Deflate with no header or checksum, which qcow2 calls zlib.
    Zlib,
    Zstd,
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Self::Zlib => "zlib",
            Self::Zstd => "zstd",
        }
    }

    /// Fills `cluster` from `input`, and says whether the data was valid.
    pub fn decompress(self, input: &[u8], cluster: &mut [u8]) -> Result<bool> {
        match self {
            Self::Zlib => inflate(input, cluster),
            Self::Zstd => unzstd(input, cluster),
        }
    }
}

#[cfg(feature = "qcow2")]
fn inflate(input: &[u8], cluster: &mut [u8]) -> Result<bool> {
    use miniz_oxide::inflate::TINFLStatus;
    use miniz_oxide::inflate::core::inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
    use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

    let flags = TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
    let (status, _, written) = decompress(&mut DecompressorOxide::new(), input, cluster, 0, flags);
    // As in QEMU, a stream need not end where the cluster is full.
    Ok(written == cluster.len() && status != TINFLStatus::Failed)
}

#[cfg(not(feature = "qcow2"))]
fn inflate(_: &[u8], _: &mut [u8]) -> Result<bool> {
    Err(Error::NotBuiltIn("qcow2"))
}

#[cfg(feature = "zstd")]
fn unzstd(mut input: &[u8], mut rest: &mut [u8]) -> Result<bool> {
    use ruzstd::decoding::errors::FrameDecoderError::ReadFrameHeaderError;
    use ruzstd::decoding::errors::ReadFrameHeaderError::SkipFrame;
    use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
    use ruzstd::io::Read;

    check_zstd_memory(rest.len())?;
    while !rest.is_empty() {
        // A decoder that is used again takes all the window that a frame claims, and a new one
        // only as much as the frame fills.
        let mut decoder = FrameDecoder::new();
        match decoder.init(&mut input) {
            Ok(()) => {}
            Err(ReadFrameHeaderError(SkipFrame { length, .. })) => {
                input = input.get(length as usize..).unwrap_or_default();
                continue;
            }
            Err(_) => return Ok(false),
        }
        let limit = BlockDecodingStrategy::UptoBytes(rest.len() + 1);
        let ended = matches!(decoder.decode_blocks(&mut input, limit), Ok(true));
        let fits = ended && decoder.can_collect() <= rest.len();
        match fits.then(|| decoder.read(rest)) {
            Some(Ok(written)) => rest = &mut rest[written..],
            _ => return Ok(false),
        }
        let stored = decoder.get_checksum_from_data();
        if stored.is_some() && stored != decoder.get_calculated_checksum() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The zstd library panics if it cannot allocate. So this first makes sure that the heap has what
/// the worst frame can make it take, in pieces as large. Nothing else runs before the library does.
#[cfg(feature = "zstd")]
fn check_zstd_memory(cluster_bytes: usize) -> Result {
    const BLOCK_BYTES: usize = 128 << 10;
    // Each bit of a block can be a literal, and the library counts them only afterwards.
    const LITERAL_BYTES: usize = 8 * BLOCK_BYTES;
    let mut held = [const { alloc::vec::Vec::<u8>::new() }; 4];
    // The literals and the output, each after and before its buffer doubles.
    let sizes = [
        2 * LITERAL_BYTES,
        LITERAL_BYTES,
        2 * (cluster_bytes + BLOCK_BYTES),
        cluster_bytes + 4 * BLOCK_BYTES,
    ];
    for (memory, bytes) in held.iter_mut().zip(sizes) {
        memory.try_reserve_exact(bytes).map_err(Error::from)?;
    }
    core::hint::black_box(&held);
    Ok(())
}

#[cfg(not(feature = "zstd"))]
fn unzstd(_: &[u8], _: &mut [u8]) -> Result<bool> {
    Err(Error::NotBuiltIn("zstd"))
}
