//! QED, which Quod writes.

use alloc::boxed::Box;

use quod_block::{Disk, Format, Report};
use quod_runtime::Boxed;

use super::{Image, ImageInfo, Opening, Probe, StoredBacking};
use crate::error::{About, Result};

pub(super) fn probe<'a>(
    disk: &'a Disk,
    name: &'a str,
    _: Format,
) -> Boxed<'a, Result<Box<dyn Probe>>> {
    Box::pin(async move { Ok(Box::new(quod_qed::probe(disk).await.about(name)?) as _) })
}

impl Probe for quod_qed::Probe {
    fn info(&self) -> ImageInfo {
        let (header, mut details) = (self.header(), Report::default());
        details.add("cluster-size", header.cluster_size());
        details.add("table-size", header.table_size());
        ImageInfo {
            format: Format::Qed,
            size: header.size(),
            is_fixed: false,
            is_writable: true,
            backing: header.backing().map(|backing| StoredBacking {
                name: backing.name.clone(),
                format: backing.raw.then(|| "raw".into()),
                other_name: None,
            }),
            details,
        }
    }

    fn open<'a>(self: Box<Self>, opening: Opening<'a>) -> Boxed<'a, Result<Box<dyn Image>>> {
        Box::pin(async move {
            let options = quod_qed::OpenOptions::default()
                .read_only(true)
                .cache_bytes(opening.cache_bytes)
                .backing(opening.backing);
            let opened = Self::open(*self, &options).await;
            Ok(Box::new(opened.about(opening.host)?) as _)
        })
    }
}

impl Image for quod_qed::Image {
    fn disk(&self) -> &Disk {
        self.disk()
    }

    fn make_writable<'a>(&'a self, host: &'a str) -> Boxed<'a, Result> {
        Box::pin(async move { self.make_writable().await.about(host) })
    }

    fn has_unwritten_tables(&self) -> bool {
        self.has_unwritten_tables()
    }

    fn close<'a>(&'a self, name: &'a str) -> Boxed<'a, Result> {
        Box::pin(async move { self.close().await.about(name) })
    }
}
