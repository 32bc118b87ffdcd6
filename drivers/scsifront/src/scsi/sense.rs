//! Sense data: a device's account of why a command failed.

use core::fmt;

use super::reply::{clip, field};

/// The class of a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SenseKey {
    /// The device has nothing to report.
    #[error("no sense")]
    NoSense,
    /// The command succeeded, with some effort.
    #[error("recovered error")]
    RecoveredError,
    /// The medium cannot be reached.
    #[error("not ready")]
    NotReady,
    /// The medium is flawed.
    #[error("medium error")]
    MediumError,
    /// The device is broken.
    #[error("hardware error")]
    HardwareError,
    /// The device does not accept the command or its parameters.
    #[error("illegal request")]
    IllegalRequest,
    /// Something changed; the command was not run and may be sent again.
    #[error("unit attention")]
    UnitAttention,
    /// The blocks may not be written.
    #[error("data protect")]
    DataProtect,
    /// The device gave up on the command, which may be sent again.
    #[error("aborted command")]
    AbortedCommand,
    /// The data differs from what is on the medium.
    #[error("miscompare")]
    Miscompare,
    /// A key that means nothing special to a disk.
    #[error("sense key {0:#x}")]
    Other(u8),
}

impl SenseKey {
    fn from_byte(byte: u8) -> Self {
        match byte & 0x0f {
            0x0 => Self::NoSense,
            0x1 => Self::RecoveredError,
            0x2 => Self::NotReady,
            0x3 => Self::MediumError,
            0x4 => Self::HardwareError,
            0x5 => Self::IllegalRequest,
            0x6 => Self::UnitAttention,
            0x7 => Self::DataProtect,
            0xb => Self::AbortedCommand,
            0xe => Self::Miscompare,
            other => Self::Other(other),
        }
    }
}

/// Sense data in either format, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sense {
    /// The class of the failure.
    pub key: SenseKey,
    /// The additional sense code and its qualifier.
    pub code: (u8, u8),
    /// Usually the first block that failed.
    pub information: Option<u64>,
    /// The failure is that of an earlier command, such as a cached write.
    pub deferred: bool,
}

const HEADER: usize = 8;
const VALID: u8 = 0x80;
const INFORMATION_DESCRIPTOR: u8 = 0;

impl Sense {
    pub(crate) const BECOMING_READY: (u8, u8) = (0x04, 0x01);
    const CAPACITY_CHANGED: (u8, u8) = (0x2a, 0x09);
    const INVALID_OPCODE: (u8, u8) = (0x20, 0x00);

    /// Decodes fixed or descriptor sense data; anything else gives `None`.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let data = match data.get(HEADER - 1) {
            Some(&additional) => clip(data, HEADER + usize::from(additional)),
            None => data,
        };
        let format = data.first()? & !VALID;
        let (key, code, information) = match format {
            0x70 | 0x71 => {
                let information = field(data, 3).filter(|_| data[0] & VALID != 0);
                let information = information.map(|bytes| u32::from_be_bytes(bytes).into());
                (data.get(2)?, field(data, 12), information)
            }
            0x72 | 0x73 => (data.get(1)?, field(data, 2), described_information(data)),
            _ => return None,
        };
        Some(Self {
            key: SenseKey::from_byte(*key),
            code: code.unwrap_or_default().into(),
            information,
            deferred: format & 1 != 0,
        })
    }

    /// Whether the device's size, medium or mode may be other than before.
    pub(crate) fn announces_change(&self) -> bool {
        self.key == SenseKey::UnitAttention && matches!(self.code.0, 0x28 | 0x29 | 0x2a | 0x3f)
    }

    fn explanation(&self) -> Option<&'static str> {
        Some(match self.code {
            Self::BECOMING_READY => "becoming ready",
            (0x08, _) => "communication with the unit failed",
            (0x0c, _) => "write error",
            (0x11, _) => "unrecovered read error",
            Self::INVALID_OPCODE => "unknown command",
            (0x21, _) => "block out of range",
            (0x24, _) => "invalid field in the command",
            (0x25, _) => "no such unit",
            (0x26, _) => "invalid field in the parameters",
            (0x27, 0x07) => "out of space",
            (0x27, _) => "write protected",
            (0x28, _) => "the medium may have changed",
            (0x29, _) => "the unit was reset",
            Self::CAPACITY_CHANGED => "the capacity has changed",
            (0x2a, _) => "parameters have changed",
            (0x3a, _) => "no medium",
            _ => return None,
        })
    }
}

fn described_information(data: &[u8]) -> Option<u64> {
    let mut descriptors = data.get(HEADER..)?;
    loop {
        let [kind, length, flags] = field(descriptors, 0)?;
        let (descriptor, rest) = descriptors.split_at_checked(2 + usize::from(length))?;
        if kind == INFORMATION_DESCRIPTOR && flags & VALID != 0 {
            return field(descriptor, 4).map(u64::from_be_bytes);
        }
        descriptors = rest;
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.deferred {
            f.write_str("deferred ")?;
        }
        write!(f, "{}", self.key)?;
        if let Some(explanation) = self.explanation() {
            write!(f, ": {explanation}")?;
        }
        if let (SenseKey::MediumError, Some(block)) = (self.key, self.information) {
            write!(f, " at block {block}")?;
        }
        write!(f, " ({:02x}/{:02x})", self.code.0, self.code.1)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    const FIXED: [u8; 18] = [0xf0, 0, 3, 0, 0, 1, 2, 10, 0, 0, 0, 0, 0x11, 0, 0, 0, 0, 0];
    const DESCRIPTORS: [u8; 24] = [
        0x73, 3, 0x0c, 0, 0, 0, 0, 16, // header
        3, 2, 0, 9, // a replaceable unit's number
        0, 10, 0x80, 0, 0, 0, 0, 1, 0, 0, 0, 0, // information
    ];

    #[test]
    fn both_formats_name_the_block() {
        assert_eq!(
            Sense::parse(&FIXED).unwrap().to_string(),
            "medium error: unrecovered read error at block 258 (11/00)"
        );
        assert_eq!(
            Sense::parse(&DESCRIPTORS).unwrap().to_string(),
            "deferred medium error: write error at block 4294967296 (0c/00)"
        );
    }

    #[test]
    fn bytes_past_the_stated_length_are_ignored() {
        let mut data = FIXED;
        data[7] = 4;
        assert_eq!(Sense::parse(&data).unwrap().code, (0, 0));
    }

    #[test]
    fn truncated_data_keeps_its_key() {
        for data in [&FIXED[..], &DESCRIPTORS[..]] {
            assert_eq!(Sense::parse(&data[..1]), None);
            for length in 3..data.len() {
                let sense = Sense::parse(&data[..length]).unwrap();
                assert_eq!(sense.key, SenseKey::MediumError);
            }
        }
        assert_eq!(Sense::parse(&[0; 18]), None);
    }
}
