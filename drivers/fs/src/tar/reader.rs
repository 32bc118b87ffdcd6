//! Reading an archive, member by member.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use embedded_io_async::Read;

use super::decode::{self, Decoded};
use super::error::{Error, Result};
use super::format::{BLOCK, BUFFER_BYTES, Header, MAGIC, NAME, TYPE, padding};
use super::input::Input;
use super::numbers::{self, decimal};
use crate::driver::memory;
use crate::{Member, MemberKind, Warning};

/// The most bytes of pax records, or of a long name, that one member may have.
const MAX_EXTENSION: u64 = 16 << 20;
/// The most bytes of records that hold for all members, each of which decodes them again.
const MAX_GLOBAL: usize = 64 << 10;
/// Decoded records take up to this many times their length in memory.
const EXPANSION: u64 = 12;
/// Up to this many bytes are allocated without a check for free memory.
const SMALL: u64 = 32 << 10;

/// The members of an archive, which may be compressed with gzip or zstd if the cargo features of
/// those names are on. It reads ahead, so it may take bytes that follow the archive.
pub struct Reader<R> {
    input: Input<R>,
    /// The offset of the next member's first header.
    next_member: u64,
    /// The records of the latest global pax header, which apply to the members after it.
    global_records: Vec<u8>,
    /// What is left of the current file, as the length and the offset of each run, the last first.
    runs: Vec<u64>,
    warnings: Vec<Warning>,
    is_blank: bool,
    /// After damage, the next header is the first block from `next_member` on that looks like one.
    is_searching: bool,
    has_ended: bool,
}

impl<R: Read> Reader<R> {
    /// Fails, and says what is there instead, unless `source` starts as an archive does.
    pub async fn new(source: R) -> Result<Self, R::Error> {
        Self::with_capacity(source, BUFFER_BYTES).await
    }

    /// [`new`](Self::new), reading up to `capacity` bytes at once, which is at least 256 KiB.
    pub async fn with_capacity(source: R, capacity: usize) -> Result<Self, R::Error> {
        let mut input = Input::new(source, capacity)?;
        let is_header = |head: &[u8]| head.first_chunk().is_some_and(decode::has_valid_checksum);
        let is_compressed = !is_header(input.peek(BLOCK).await?) && input.decompress()?;
        let head = input.peek(BLOCK).await?;
        // An archive with no members is only its end mark.
        let is_blank = head.len() >= BLOCK && head.iter().all(|&byte| byte == 0);
        let has_magic = head.get(MAGIC).is_some_and(|it| it.starts_with(b"ustar"));
        if !is_blank && !has_magic && !is_header(head) {
            return Err(Error::NotAnArchive(
                match quod_block::Signature::find(head) {
                    _ if is_compressed => "something else that is compressed",
                    Some(signature) => signature.name,
                    None => "no tar header at its start",
                },
            ));
        }
        Ok(Self {
            input,
            next_member: 0,
            global_records: Vec::new(),
            runs: Vec::new(),
            warnings: Vec::new(),
            is_blank,
            is_searching: false,
            has_ended: false,
        })
    }

    /// Whether it starts with zeroes, as both an empty archive and a blank disk do.
    pub fn is_blank(&self) -> bool {
        self.is_blank
    }

    /// What was odd about the member, or the end, that came last.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The next member, or `None` at the end. Its path has lost any leading `/` or `./`, but may
    /// hold `..`. Whatever was not taken of the last member's data is passed over. After
    /// [`Error::BadMember`], the next call goes on with the member that follows.
    pub async fn next(&mut self) -> Result<Option<Member>, R::Error> {
        self.warnings.clear();
        self.runs = Vec::new();
        let (mut records, mut long_name, mut long_link) = (Vec::new(), Vec::new(), Vec::new());
        let header = loop {
            let is_promised = !(records.is_empty() && long_name.is_empty() && long_link.is_empty());
            let Some(header) = self.header().await? else {
                return is_promised
                    .then(|| self.input.cut_short())
                    .map_or(Ok(None), Err);
            };
            match header[TYPE] {
                b'x' | b'X' => records = self.extension(&header).await?,
                b'L' => long_name = self.extension(&header).await?,
                b'K' => long_link = self.extension(&header).await?,
                b'g' => {
                    let records = self.extension(&header).await?;
                    self.set_global_records(&records)?;
                }
                // The archive's label, which may be a long one.
                b'V' => (records, long_name) = Default::default(),
                _ => break header,
            }
        };
        let all = records.len() + self.global_records.len() + long_name.len() + long_link.len();
        ensure(all as u64 * EXPANSION)?;
        let mut decoded = self.checked(Decoded::new(&header), decode::text(&header[NAME]))?;
        if !long_name.is_empty() {
            decoded.member.path = decode::text(&long_name).into();
        }
        if !long_link.is_empty() {
            decoded.link = decode::text(&long_link).into();
        }
        let applied = (decoded.apply_records(&self.global_records))
            .and_then(|()| decoded.apply_records(&records));
        decoded.finish();
        self.checked(applied, &decoded.member.path)?;
        while decoded.has_map_blocks {
            let block = self.map_block(&decoded).await?;
            let added = decoded.add_runs(&block[..504], block[504] != 0);
            self.checked(added, &decoded.member.path)?;
        }
        let end = self.expect_data(decoded.stored)?;
        if decoded.member.kind == MemberKind::File {
            if decoded.is_map_in_data {
                self.read_text_map(&mut decoded, end).await?;
            }
            let settled = decoded.settle_map(end - self.input.position);
            self.checked(settled, &decoded.member.path)?;
            self.runs = decoded.map;
            self.runs.reverse();
        }
        self.warnings = decoded.warnings;
        Ok(Some(decoded.member))
    }

    /// The next piece of the current file's data, and its offset in the file. What no piece covers
    /// is a hole. Those of a sparse file may come in any order.
    pub async fn data(&mut self) -> Result<Option<(u64, &[u8])>, R::Error> {
        while let [.., 0, _] = self.runs[..] {
            self.runs.truncate(self.runs.len() - 2);
        }
        let [.., left, offset] = &mut self.runs[..] else {
            return Ok(None);
        };
        let (at, bytes) = (*offset, self.input.take(*left).await?);
        *left -= bytes.len() as u64;
        *offset += bytes.len() as u64;
        Ok(Some((at, bytes)))
    }

    /// The next header, or `None` at the end. Its data is expected after it. As in GNU tar, an
    /// archive may end with a mark, or just stop after a member.
    async fn header(&mut self) -> Result<Option<Box<Header>>, R::Error> {
        let is_zero = |bytes: &[u8]| bytes.iter().take(BLOCK).all(|&byte| byte == 0);
        while !self.has_ended {
            self.input.skip_to(self.next_member).await?;
            let head = self.input.peek(BLOCK).await?;
            // As in GNU tar, this ends a search too. On a disk, an older archive may lie beyond.
            if is_zero(head) {
                let head = self.input.peek(2 * BLOCK).await?;
                if !is_zero(head.get(BLOCK..).unwrap_or_default()) {
                    self.warnings.push(Warning::LoneZeroBlock);
                }
                self.input.finish().await?;
                self.has_ended = true;
                break;
            }
            let header = self.input.block().await?;
            if decode::has_valid_checksum(&header) {
                self.is_searching = false;
                let len = self.checked(decode::size(&header), decode::text(&header[NAME]))?;
                self.expect_data(len)?;
                return Ok(Some(header));
            } else if !self.is_searching {
                return self.checked(Err("a header has a wrong checksum"), b"");
            }
        }
        Ok(None)
    }

    /// Notes that `len` bytes and their padding come before the next header, and says where they end.
    fn expect_data(&mut self, len: u64) -> Result<u64, R::Error> {
        let padded = (self.input.position + padding(len) as u64).checked_add(len);
        self.next_member = padded.ok_or_else(|| self.input.cut_short())?;
        Ok(self.input.position + len)
    }

    /// The data of a header that describes other members.
    async fn extension(&mut self, header: &Header) -> Result<Vec<u8>, R::Error> {
        let len = self.checked(decode::size(header), b"")?;
        if len > MAX_EXTENSION {
            return Err(self
                .input
                .damaged("an extended header is longer than 16 MiB"));
        }
        ensure(len)?;
        let (end, mut bytes) = (self.expect_data(len)?, memory::reserve(len, PURPOSE)?);
        while let left @ 1.. = end - self.input.position {
            bytes.extend_from_slice(self.input.take(left).await?);
        }
        Ok(bytes)
    }

    fn set_global_records(&mut self, records: &[u8]) -> Result<(), R::Error> {
        let mut kept = memory::reserve(records.len() as u64, PURPOSE)?;
        let sifted = decode::sift_records(records, &mut kept);
        if kept.len() > MAX_GLOBAL {
            return Err(self
                .input
                .damaged("a global header gives every member over 64 KiB"));
        }
        self.global_records = kept.as_slice().into();
        self.checked(sifted, b"")
    }

    /// Lines of one number each: how many runs there are, and then each one's offset and length.
    async fn read_text_map(&mut self, decoded: &mut Decoded, end: u64) -> Result<(), R::Error> {
        let (mut runs, mut line) = (None, Vec::new());
        decoded.map.clear();
        while end - self.input.position >= BLOCK as u64 && line.len() < BLOCK {
            for byte in self.map_block(decoded).await?.iter().copied() {
                if byte != b'\n' {
                    line.push(byte);
                    continue;
                }
                let number = decimal::<u64>(&core::mem::take(&mut line));
                let number = self.checked(number, &decoded.member.path)?;
                match runs {
                    None => runs = Some(number),
                    Some(_) => decoded.map.push(number),
                }
                if runs.and_then(|runs| runs.checked_mul(2)) == Some(decoded.map.len() as u64) {
                    return Ok(());
                }
            }
        }
        self.checked(
            Err("the map of a sparse file does not end"),
            &decoded.member.path,
        )
    }

    async fn map_block(&mut self, decoded: &Decoded) -> Result<Box<Header>, R::Error> {
        // A block holds fewer numbers than bytes, and they may make the map double its capacity.
        if decoded.map.capacity() - decoded.map.len() < BLOCK {
            ensure(2 * (size_of::<u64>() * (decoded.map.capacity() + BLOCK)) as u64)?;
        }
        self.input.block().await
    }

    /// Turns an error in `outcome` into one about the member `path`. The member's size may be wrong
    /// too, so the reader then searches for the next header.
    fn checked<T>(&mut self, outcome: numbers::Result<T>, path: &[u8]) -> Result<T, R::Error> {
        outcome.map_err(|problem| {
            self.is_searching = true;
            Error::BadMember {
                path: path.into(),
                offset: self.input.position,
                problem,
            }
        })
    }
}

const PURPOSE: &str = "a member's headers";

fn ensure(bytes: u64) -> crate::Result {
    match bytes > SMALL {
        true => memory::ensure(bytes, PURPOSE),
        false => Ok(()),
    }
}

impl<R> fmt::Debug for Reader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}
