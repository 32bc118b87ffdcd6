//! qcow2 and VHD, which Quod only reads.

use alloc::boxed::Box;
use core::any::Any;

use quod_block::{Disk, Format};
use quod_runtime::Boxed;

use super::{Image, ImageInfo, Opening, Probe, StoredBacking, refuse_unreadable};
use crate::error::{About, Result};

pub(super) fn probe<'a>(
    disk: &'a Disk,
    name: &'a str,
    format: Format,
) -> Boxed<'a, Result<Box<dyn Probe>>> {
    Box::pin(async move {
        let probed = quod_images::probe(disk, format).await;
        if let Err(quod_images::Error::WrongFormat { found, .. }) = &probed {
            refuse_unreadable(*found, name)?;
        }
        Ok(Box::new(probed.about(name)?) as _)
    })
}

impl Probe for quod_images::Probe {
    fn info(&self) -> ImageInfo {
        let header = self.header();
        ImageInfo {
            format: header.format(),
            size: header.size(),
            is_fixed: header.is_fixed(),
            is_writable: false,
            backing: header.backing().map(|backing| StoredBacking {
                name: backing.name.clone(),
                format: backing.format.clone(),
                other_name: backing.other_name.clone(),
            }),
            details: header.details().clone(),
        }
    }

    fn open<'a>(self: Box<Self>, opening: Opening<'a>) -> Boxed<'a, Result<Box<dyn Image>>> {
        Box::pin(async move {
            let parent = opening.parent.map(|parent| parent as &dyn Any);
            if let Some(parent) = parent.and_then(<dyn Any>::downcast_ref::<quod_images::Image>) {
                let checked = self.header().check_parent(parent.header());
                checked.about(opening.host)?;
            }
            let options = quod_images::OpenOptions::default()
                .cache_bytes(opening.cache_bytes)
                .backing(opening.backing);
            Ok(Box::new(Self::open(*self, &options).about(opening.host)?) as _)
        })
    }
}

impl Image for quod_images::Image {
    fn disk(&self) -> &Disk {
        self.disk()
    }
}
