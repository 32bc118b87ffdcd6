//! Writing an image's content as a raw, qcow2 or VHD image.

use core::time::Duration;

use quod_block::ByteOffset;
use quod_images::{NewFormat, Writer};
use quod_storage::Access;

use crate::{
    error::Result,
    protocol::{NewImage, Source},
    worker::Worker,
};

impl From<NewImage> for NewFormat {
    fn from(image: NewImage) -> Self {
        match image {
            NewImage::Raw => Self::Raw,
            NewImage::Qcow2 { compress } => Self::Qcow2 { compress },
            NewImage::Vhd { id, created } => Self::Vhd {
                id,
                created: Duration::from_secs(created),
            },
        }
    }
}

impl Worker {
    /// Returns the new image's length.
    pub async fn write_image(&mut self, from: &Source, to: &str, image: NewImage) -> Result<u64> {
        let source = self.open(from).await?;
        let target = self.storage.open_device(to, Access::Write).await?;
        let size = source.disk().info().size();
        let mut writer = Writer::new(target.disk(), image.into(), size).await?;
        let write = async |at, bytes: &[u8]| Ok(writer.write(ByteOffset(at), bytes).await?);
        self.read_all(from, source.disk(), write).await?;
        Ok(writer.finish().await?)
    }
}
