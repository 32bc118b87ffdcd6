//! A SCSI disk that is as strict as LIO's.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use super::ring::Response;
use crate::fake::blkback::Medium;

/// A device behind a [`Scsiback`](super::Scsiback).
pub struct Target {
    /// What it stores.
    pub medium: Medium,
    /// Its peripheral device type.
    pub kind: u8,
    /// Its maker's name, in eight bytes.
    pub vendor: &'static str,
    /// Bytes in a block.
    pub block_size: Cell<u32>,
    /// It predates SPC-3: no 16-byte commands, no pages of product data, and only MODE SENSE (10).
    pub ancient: bool,
    /// It refuses changes.
    pub write_protected: bool,
    /// Writes are durable only once the cache is synchronized.
    pub write_cache: bool,
    /// It takes the force-unit-access bit.
    pub force_unit_access: bool,
    /// The most blocks in a transfer, or 0 for any number.
    pub max_transfer: u32,
    /// The most blocks in an UNMAP, or 0 without that command.
    pub max_unmap: u32,
    /// The unit attentions that it has yet to report.
    pub attentions: RefCell<VecDeque<(u8, u8)>>,
}

/// The data for the initiator, if any flows that way, or else the failure.
type Outcome = Result<Option<Vec<u8>>, Response>;

fn illegal(code: u8) -> Response {
    Response::sense(5, code, 0)
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

impl Target {
    /// A modern disk of `size` bytes, with a cache and UNMAP.
    pub fn new(size: u64) -> Self {
        Self {
            medium: Medium::new(size),
            kind: 0,
            vendor: "FAKE    ",
            block_size: Cell::new(512),
            ancient: false,
            write_protected: false,
            write_cache: true,
            force_unit_access: true,
            max_transfer: 16384,
            max_unmap: 8192,
            attentions: RefCell::default(),
        }
    }

    /// Makes the next command fail with a unit attention.
    pub fn raise_attention(&self, code: u8, qualifier: u8) {
        self.attentions.borrow_mut().push_back((code, qualifier));
    }

    /// Changes its size, and says so with a unit attention.
    pub fn resize(&self, size: u64) {
        self.medium.resize(size);
        self.raise_attention(0x2a, 0x09);
    }

    pub(super) fn execute(
        &self,
        cdb: &[u8],
        length: usize,
        data: impl FnOnce() -> Vec<u8>,
    ) -> Outcome {
        if cdb[0] != 0x12
            && let Some((code, qualifier)) = self.attentions.borrow_mut().pop_front()
        {
            return Err(Response::sense(6, code, qualifier));
        }
        let (block, last) = (
            self.block_size.get().to_be_bytes(),
            self.blocks().wrapping_sub(1),
        );
        let (mut reply, wanted) = match (cdb[0], cdb.len(), self.ancient) {
            (0x00, 6, _) => return Ok(None),
            (0x12, 6, _) => (self.inquiry(cdb)?, number(&cdb[3..5])),
            (0x1a, 6, false) => (self.mode(&[23, 0], &[0]), cdb[4].into()),
            (0x5a, 10, _) => (self.mode(&[0, 26, 0], &[0; 4]), number(&cdb[7..9])),
            (0x25, 10, _) => (
                [u32::try_from(last).unwrap_or(u32::MAX).to_be_bytes(), block].concat(),
                8,
            ),
            (0x9e, 16, false) => {
                let thin = u8::from(self.max_unmap > 0) << 7;
                (
                    [&last.to_be_bytes()[..], &block, &[0, 0, thin], &[0; 17]].concat(),
                    number(&cdb[10..14]),
                )
            }
            (0x28 | 0x2a, 10, _) => {
                return self.transfer(cdb, number(&cdb[2..6]), number(&cdb[7..9]), length, data);
            }
            (0x88 | 0x8a, 16, false) => {
                return self.transfer(cdb, number(&cdb[2..10]), number(&cdb[10..14]), length, data);
            }
            (0x35, 10, _) => {
                self.medium.flush(self.medium.mark());
                return Ok(None);
            }
            (0x42, 10, false) if self.max_unmap > 0 => return self.unmap(&data()),
            _ => return Err(illegal(0x20)),
        };
        if wanted > length as u64 {
            return Err(illegal(0x24));
        }
        reply.truncate(wanted as usize);
        Ok(Some(reply))
    }

    fn blocks(&self) -> u64 {
        self.medium.size() / u64::from(self.block_size.get())
    }

    fn inquiry(&self, cdb: &[u8]) -> Result<Vec<u8>, Response> {
        Ok(match (cdb[1], cdb[2], self.ancient) {
            (0, 0, _) => {
                let version = if self.ancient { 2 } else { 6 };
                [
                    &[self.kind, 0, version, 2, 31, 0, 0, 0],
                    self.vendor.as_bytes(),
                    b"disk            1.0 ",
                ]
                .concat()
            }
            (1, 0xb0, false) => {
                let figures =
                    [0, self.max_transfer, 0, 0, self.max_unmap, 1, 1, 0].map(u32::to_be_bytes);
                [&[0, 0xb0, 0, 60], figures.as_flattened(), &[0; 28]].concat()
            }
            (1, 0xb2, false) => vec![0, 0xb2, 0, 4, 0, u8::from(self.max_unmap > 0) << 7, 0, 0],
            _ => return Err(illegal(0x24)),
        })
    }

    /// The Caching page, under a header that has these bytes before and after its flags.
    fn mode(&self, before: &[u8], after: &[u8]) -> Vec<u8> {
        let flags = u8::from(self.write_protected) << 7 | u8::from(self.force_unit_access) << 4;
        [
            before,
            &[flags],
            after,
            &[0x08, 18, u8::from(self.write_cache) << 2],
            &[0; 17],
        ]
        .concat()
    }

    /// The first byte and the length of a run of blocks that a command may touch.
    fn locate(&self, first: u64, count: u64, changes: bool) -> Result<(u64, u64), Response> {
        if changes && self.write_protected {
            return Err(Response::sense(7, 0x27, 0));
        }
        if first.saturating_add(count) > self.blocks() {
            return Err(illegal(0x21));
        }
        let block = u64::from(self.block_size.get());
        Ok((first * block, count * block))
    }

    fn transfer(
        &self,
        cdb: &[u8],
        first: u64,
        count: u64,
        length: usize,
        data: impl FnOnce() -> Vec<u8>,
    ) -> Outcome {
        let (writes, forced) = (cdb[0] & 0x02 != 0, cdb[1] & 0x08 != 0);
        let (offset, size) = self.locate(first, count, writes)?;
        let too_long = self.max_transfer > 0 && count > self.max_transfer.into();
        if size != length as u64 || too_long || forced && !self.force_unit_access {
            return Err(illegal(0x24));
        }
        if !writes {
            return Ok(Some(self.medium.read(offset, length)));
        }
        self.medium.write(offset, &data());
        // LIO does this over a block device that has a cache and no force-unit-access.
        if forced && self.vendor != "LIO-ORG " || !self.write_cache {
            self.medium.flush(self.medium.mark());
        }
        Ok(None)
    }

    fn unmap(&self, list: &[u8]) -> Outcome {
        if list.len() != 24
            || list[..4] != [0, 22, 0, 16]
            || number(&list[16..20]) > self.max_unmap.into()
        {
            return Err(illegal(0x26));
        }
        let (offset, size) = self.locate(number(&list[8..16]), number(&list[16..20]), true)?;
        self.medium.discard(offset / 512, size / 512);
        Ok(None)
    }
}
