//! What was asked for, and the part of it that falls to one device.

use alloc::{format, string::String};
use core::time::Duration;

use quod_block::{Buffer, Request, Sector};
use quod_storage::{About, Access, Device};

use super::super::{raw::whole_blocks, stream::device_range};
use crate::{
    Shell,
    error::{Result, Usage},
    syntax::Arguments,
};

const MAX_DEPTH: u64 = 4096;
/// A generous figure for what the stack below keeps for each request in flight.
const REQUEST_OVERHEAD: u64 = 4096;

pub struct Settings {
    /// The value of `rw`.
    pub pattern: String,
    pub writes: bool,
    pub random: bool,
    /// Bytes in each request.
    pub block: u64,
    pub depth: usize,
    pub runtime: Duration,
    pub verify: bool,
    pub once: bool,
    /// Bytes from the start of one block to the start of the next.
    step: u64,
    offset: u64,
    size: Option<u64>,
}

impl Settings {
    pub fn parse(arguments: &mut Arguments) -> Result<Self> {
        let pattern = arguments.setting("rw").ok_or(Usage::Missing("rw="))?;
        let (writes, random) = match pattern.as_str() {
            "read" => (false, false),
            "write" => (true, false),
            "randread" => (false, true),
            "randwrite" => (true, true),
            _ => {
                return Err(Usage::invalid(
                    "rw",
                    pattern,
                    "read, write, randread or randwrite",
                ));
            }
        };
        let (verify, once) = (switch(arguments, "verify")?, switch(arguments, "once")?);
        if verify && !writes {
            return Err(Usage::Conflict("verify=1 needs rw=write or rw=randwrite").into());
        }
        let runtime = match arguments.setting("runtime") {
            Some(word) => Arguments::to_seconds("runtime", word)?,
            None if once => Duration::MAX,
            None => Duration::from_secs(5),
        };
        let mut size = |name| {
            let word = arguments.setting(name);
            word.map(|word| Arguments::to_size(name, word)).transpose()
        };
        let depth = match size("iodepth")?.unwrap_or(1) {
            depth @ 1..=MAX_DEPTH => depth as usize,
            depth => {
                return Err(Usage::invalid(
                    "iodepth",
                    format!("{depth}"),
                    "from 1 to 4096",
                ));
            }
        };
        let block = size("bs")?.unwrap_or(4096);
        if block == 0 || runtime.is_zero() {
            return Err(Usage::Conflict("bs and runtime must be more than 0").into());
        }
        let step = size("step")?.unwrap_or(block);
        if step < block {
            return Err(Usage::Conflict("step must be at least bs").into());
        }
        Ok(Self {
            pattern,
            step,
            writes,
            random,
            block,
            depth,
            runtime,
            verify,
            once,
            offset: size("offset")?.unwrap_or(0),
            size: size("size")?,
        })
    }

    /// The memory that one device's job needs.
    pub fn memory(&self) -> u64 {
        let each = self.block.saturating_add(REQUEST_OVERHEAD);
        each.saturating_mul(self.slots() as u64)
    }

    /// A verifying load has two writes of one block in flight, to see that they keep their order.
    fn slots(&self) -> usize {
        self.depth * if self.verify { 2 } else { 1 }
    }
}

fn switch(arguments: &mut Arguments, name: &'static str) -> Result<bool> {
    match arguments.setting(name) {
        Some(word) if word == "1" => Ok(true),
        Some(word) if word != "0" => Err(Usage::invalid(name, word, "0 or 1")),
        _ => Ok(false),
    }
}

pub struct Job<'a> {
    pub shell: &'a Shell,
    pub settings: &'a Settings,
    pub device: Device,
    /// Cut into slots of one block each.
    pub buffer: Buffer,
    /// How many blocks of `settings.block` bytes the range holds.
    pub blocks: u64,
    first_sector: u64,
    sectors_per_block: u64,
    sectors_per_step: u64,
}

impl<'a> Job<'a> {
    pub async fn prepare(shell: &'a Shell, settings: &'a Settings, name: &str) -> Result<Self> {
        if name.contains('=') {
            return Err(Usage::Unexpected(name.into()).into());
        }
        let access = if settings.writes {
            Access::Write
        } else {
            Access::Read
        };
        let device = shell.device(name, access).await?;
        let sectors_per_block = whole_blocks(&device, "bs", settings.block)?;
        let sectors_per_step = whole_blocks(&device, "step", settings.step)?;
        let first_sector = whole_blocks(&device, "offset", settings.offset)?;
        // An offset past the end is refused just below.
        let rest = device.disk().info().size().saturating_sub(settings.offset);
        let size = settings.size.unwrap_or(rest);
        device_range(&device, settings.offset, size)?;
        if size < settings.block {
            return Err(Usage::Conflict("bs is larger than the range to work on").into());
        }
        let length = settings.block as usize * settings.slots();
        let buffer = device.disk().pool().take(length).await.about(name)?;
        // Not zeroes, which some layer might take a short cut with.
        buffer.fill(0, length, 0x5a);
        Ok(Self {
            shell,
            settings,
            device,
            buffer,
            blocks: (size - settings.block) / settings.step + 1,
            first_sector,
            sectors_per_block,
            sectors_per_step,
        })
    }

    /// Where `block` starts on the device, in bytes.
    pub fn offset(&self, block: u64) -> u64 {
        self.settings.offset + block * self.settings.step
    }

    /// Where `slot` starts in the buffer.
    pub fn slot(&self, slot: usize) -> usize {
        slot * self.settings.block as usize
    }

    pub fn read(&self, block: u64, slot: usize) -> Request {
        Request::read(
            self.sector(block),
            self.sectors_per_block,
            &self.buffer,
            self.slot(slot),
        )
    }

    pub fn write(&self, block: u64, slot: usize) -> Request {
        Request::write(
            self.sector(block),
            self.sectors_per_block,
            &self.buffer,
            self.slot(slot),
        )
    }

    fn sector(&self, block: u64) -> Sector {
        Sector(self.first_sector + block * self.sectors_per_step)
    }
}
