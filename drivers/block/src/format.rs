//! Emptying a whole device.

use crate::{DeviceFlags, Disk, Error, Extent, Request, Result, Sector};

const CHUNK: usize = 1 << 20;

impl Disk {
    /// Discards everything, so that the device durably reads as zeroes.
    ///
    /// A trim promises no zeroes, and writing them would fill a thin device up again. So unless
    /// the driver can zero by itself, the device is read through and written only where data is
    /// left. Dropping the future stops that work part-way.
    pub async fn format(&self) -> Result {
        let info = self.info();
        let mut rest = Extent::new(Sector(0), info.block_count);
        if info.is_read_only() {
            return Err(Error::ReadOnly);
        }
        if rest.blocks == 0 {
            return Ok(());
        }
        self.drain().await;
        if info.flags.contains(DeviceFlags::TRIM) {
            match self.queue(Request::trim(rest.start, rest.blocks)).await {
                Ok(()) | Err(Error::Unsupported(_)) => {}
                Err(error) => return Err(error),
            }
        }
        if info.flags.contains(DeviceFlags::NATIVE_ZERO) {
            self.queue(Request::zero(rest.start, rest.blocks)).await?;
            return self.flush().await;
        }
        let buffer = self
            .pool()
            .take_up_to(CHUNK, info.block_size as usize)
            .await?;
        while rest.blocks > 0 {
            let Extent { start, blocks } =
                rest.take_front(buffer.size() as u64 / u64::from(info.block_size));
            let length = info.bytes(blocks) as usize;
            self.queue(Request::read(start, blocks, &buffer, 0)).await?;
            if !buffer.is_zero(0, length) {
                buffer.fill(0, length, 0);
                self.queue(Request::write(start, blocks, &buffer, 0))
                    .await?;
            }
        }
        self.flush().await
    }
}
