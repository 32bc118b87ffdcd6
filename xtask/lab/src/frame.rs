//! What passes between this machine and `dom0/quod-agent`.

use std::io::{self, Read};

/// On the line, a frame is the job's number (4 bytes), a letter, a length (4 bytes) and that many
/// bytes of data; numbers are little-endian.
///
/// We send `S`tart, `I`nput, `C`lose input and `K`ill. The agent sends `O`utput, `E`rrors and
/// e`X`it status. On a serial port it also `A`cknowledges the relay's lines: such a frame has the
/// line's number in place of a job's.
pub struct Frame {
    pub job: u32,
    pub kind: u8,
    pub data: Vec<u8>,
}

impl Frame {
    pub fn new(job: u32, kind: u8, data: &[u8]) -> Self {
        let data = data.to_vec();
        Self { job, kind, data }
    }

    pub fn read(line: &mut impl Read) -> io::Result<Self> {
        let (mut job, mut kind, mut length) = ([0; 4], [0], [0; 4]);
        for field in [&mut job[..], &mut kind, &mut length] {
            line.read_exact(field)?;
        }
        let mut data = vec![0; u32::from_le_bytes(length) as usize];
        line.read_exact(&mut data)?;
        let (job, [kind]) = (u32::from_le_bytes(job), kind);
        Ok(Self { job, kind, data })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let (job, length) = (self.job, self.data.len() as u32);
        let header = [&job.to_le_bytes()[..], &[self.kind], &length.to_le_bytes()];
        [&header.concat()[..], &self.data].concat()
    }
}
