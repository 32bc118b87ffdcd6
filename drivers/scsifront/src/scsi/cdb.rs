//! Command descriptor blocks.

use core::fmt;

use crate::abi::MAX_COMMAND_SIZE;

const TEST_UNIT_READY: u8 = 0x00;
const INQUIRY: u8 = 0x12;
const MODE_SENSE_6: u8 = 0x1a;
const READ_CAPACITY_10: u8 = 0x25;
const READ_10: u8 = 0x28;
const WRITE_10: u8 = 0x2a;
const SYNCHRONIZE_CACHE_10: u8 = 0x35;
const UNMAP: u8 = 0x42;
const MODE_SENSE_10: u8 = 0x5a;
const READ_16: u8 = 0x88;
const WRITE_16: u8 = 0x8a;
const SERVICE_ACTION_IN_16: u8 = 0x9e;

const READ_CAPACITY_16_ACTION: u8 = 0x10;
const ENABLE_VITAL_PRODUCT_DATA: u8 = 0x01;
const DISABLE_BLOCK_DESCRIPTORS: u8 = 0x08;
const FORCE_UNIT_ACCESS: u8 = 0x08;

/// A SCSI command of 6 to 16 bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cdb {
    bytes: [u8; MAX_COMMAND_SIZE],
    len: u8,
}

impl Cdb {
    /// Any command, or `None` unless it has 6 to 16 bytes.
    pub fn new(command: &[u8]) -> Option<Self> {
        (6..=MAX_COMMAND_SIZE)
            .contains(&command.len())
            .then(|| Self::blank(0, command.len() as u8).with(0, command))
    }

    /// TEST UNIT READY.
    pub fn test_unit_ready() -> Self {
        Self::blank(TEST_UNIT_READY, 6)
    }

    /// INQUIRY, for up to `length` bytes of the standard data.
    pub fn inquiry(length: u16) -> Self {
        Self::blank(INQUIRY, 6).with(3, &length.to_be_bytes())
    }

    /// INQUIRY, for up to `length` bytes of a page of vital product data.
    pub fn vital_product_data(page: u8, length: u16) -> Self {
        Self::inquiry(length).with(1, &[ENABLE_VITAL_PRODUCT_DATA, page])
    }

    /// READ CAPACITY (10), whose reply has 8 bytes.
    pub fn read_capacity_10() -> Self {
        Self::blank(READ_CAPACITY_10, 10)
    }

    /// READ CAPACITY (16), for up to `length` bytes.
    pub fn read_capacity_16(length: u32) -> Self {
        Self::blank(SERVICE_ACTION_IN_16, 16)
            .with(1, &[READ_CAPACITY_16_ACTION])
            .with(10, &length.to_be_bytes())
    }

    /// MODE SENSE (6), for up to `length` bytes of a page's current values.
    pub fn mode_sense_6(page: u8, length: u8) -> Self {
        Self::blank(MODE_SENSE_6, 6).with(1, &[DISABLE_BLOCK_DESCRIPTORS, page, 0, length])
    }

    /// MODE SENSE (10), for up to `length` bytes of a page's current values.
    pub fn mode_sense_10(page: u8, length: u16) -> Self {
        Self::blank(MODE_SENSE_10, 10)
            .with(1, &[DISABLE_BLOCK_DESCRIPTORS, page])
            .with(7, &length.to_be_bytes())
    }

    /// READ (10) where the blocks are within its reach, otherwise READ (16).
    pub fn read(first: u64, count: u32, force_unit_access: bool) -> Self {
        Self::transfer([READ_10, READ_16], first, count, force_unit_access)
    }

    /// WRITE (10) where the blocks are within its reach, otherwise WRITE (16).
    pub fn write(first: u64, count: u32, force_unit_access: bool) -> Self {
        Self::transfer([WRITE_10, WRITE_16], first, count, force_unit_access)
    }

    /// SYNCHRONIZE CACHE of the whole medium, answered only once it is done.
    pub fn synchronize_cache() -> Self {
        Self::blank(SYNCHRONIZE_CACHE_10, 10)
    }

    /// UNMAP of one run of blocks, and the parameter list to send with it.
    pub fn unmap(first: u64, count: u32) -> (Self, [u8; 24]) {
        let mut list = [0; 24];
        // Each of the two lengths counts the bytes that follow its own header.
        list[1] = 22;
        list[3] = 16;
        list[8..16].copy_from_slice(&first.to_be_bytes());
        list[16..20].copy_from_slice(&count.to_be_bytes());
        (Self::blank(UNMAP, 10).with(8, &[list.len() as u8]), list)
    }

    /// The command as it goes to the device.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }

    /// Whether it is a standard command whose data can only come from the device.
    pub(crate) fn only_reads(&self) -> bool {
        // REQUEST SENSE, READ (6), READ BUFFER, LOG SENSE, PERSISTENT RESERVE IN, REPORT LUNS,
        // MAINTENANCE IN and READ (12).
        const NEVER_SENT_HERE: [u8; 8] = [0x03, 0x08, 0x3c, 0x4d, 0x5e, 0xa0, 0xa3, 0xa8];
        match self.bytes[0] {
            INQUIRY | MODE_SENSE_6 | MODE_SENSE_10 | READ_CAPACITY_10 => true,
            READ_10 | READ_16 | SERVICE_ACTION_IN_16 => true,
            opcode => NEVER_SENT_HERE.contains(&opcode),
        }
    }

    fn transfer([short, long]: [u8; 2], first: u64, count: u32, force_unit_access: bool) -> Self {
        let within_reach = || first + u64::from(count) <= 1 << 32;
        let cdb = match (u32::try_from(first), u16::try_from(count)) {
            (Ok(first), Ok(count)) if within_reach() => Self::blank(short, 10)
                .with(2, &first.to_be_bytes())
                .with(7, &count.to_be_bytes()),
            _ => Self::blank(long, 16)
                .with(2, &first.to_be_bytes())
                .with(10, &count.to_be_bytes()),
        };
        cdb.with(1, &[u8::from(force_unit_access) * FORCE_UNIT_ACCESS])
    }

    fn blank(opcode: u8, len: u8) -> Self {
        let mut bytes = [0; MAX_COMMAND_SIZE];
        bytes[0] = opcode;
        Self { bytes, len }
    }

    fn with(mut self, offset: usize, field: &[u8]) -> Self {
        self.bytes[offset..][..field.len()].copy_from_slice(field);
        self
    }
}

/// Shows the command's name.
impl fmt::Display for Cdb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.bytes {
            [TEST_UNIT_READY, ..] => "TEST UNIT READY",
            [INQUIRY, ..] => "INQUIRY",
            [MODE_SENSE_6 | MODE_SENSE_10, ..] => "MODE SENSE",
            [READ_CAPACITY_10, ..] | [SERVICE_ACTION_IN_16, READ_CAPACITY_16_ACTION, ..] => {
                "READ CAPACITY"
            }
            [READ_10 | READ_16, ..] => "READ",
            [WRITE_10 | WRITE_16, ..] => "WRITE",
            [SYNCHRONIZE_CACHE_10, ..] => "SYNCHRONIZE CACHE",
            [UNMAP, ..] => "UNMAP",
            [opcode, ..] => return write!(f, "command {opcode:#04x}"),
        })
    }
}

impl fmt::Debug for Cdb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cdb({:02x?})", self.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_use_the_short_form_while_it_reaches() {
        assert_eq!(
            Cdb::read(0xffff_fff8, 8, false).as_bytes(),
            [0x28, 0, 0xff, 0xff, 0xff, 0xf8, 0, 0, 8, 0]
        );
        assert_eq!(
            Cdb::write(0xffff_fff8, 9, true).as_bytes(),
            [
                0x8a, 8, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xf8, 0, 0, 0, 9, 0, 0
            ]
        );
        assert_eq!(Cdb::read(0, 0x1_0000, false).as_bytes()[0], 0x88);
    }

    #[test]
    fn unmap_describes_one_run() {
        let (cdb, list) = Cdb::unmap(0x1_0000_0002, 3);
        assert_eq!(cdb.as_bytes(), [0x42, 0, 0, 0, 0, 0, 0, 0, 24, 0]);
        assert_eq!(list[..8], [0, 22, 0, 16, 0, 0, 0, 0]);
        assert_eq!(list[8..], [0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 0]);
    }

    #[test]
    fn a_command_must_fit_the_ring() {
        assert_eq!(Cdb::new(&[0; 6]), Some(Cdb::test_unit_ready()));
        assert_eq!(Cdb::new(&[0; 5]), None);
        assert_eq!(Cdb::new(&[0; 17]), None);
    }
}
