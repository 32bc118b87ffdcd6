//! One device type for mounting and formatting alike. The library is generic over its device, and
//! each further type would add a quarter of a megabyte of code.

use alloc::boxed::Box;

use rsext4::{BlockIo, DeviceCapabilities, DeviceGeometry, Ext4Result, SectorId};

pub(super) struct AnyDevice<'a>(Box<dyn BlockIo + 'a>);

impl<'a> AnyDevice<'a> {
    pub fn new(device: impl BlockIo + 'a) -> Self {
        Self(Box::new(device))
    }
}

impl BlockIo for AnyDevice<'_> {
    fn read(&mut self, into: &mut [u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        self.0.read(into, sector, count)
    }

    fn write(&mut self, bytes: &[u8], sector: SectorId, count: u32) -> Ext4Result<()> {
        self.0.write(bytes, sector, count)
    }

    fn flush(&mut self) -> Ext4Result<()> {
        self.0.flush()
    }

    fn geometry(&self) -> DeviceGeometry {
        self.0.geometry()
    }

    fn capabilities(&self) -> DeviceCapabilities {
        self.0.capabilities()
    }
}
