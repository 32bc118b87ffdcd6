//! The requests on images as a whole.

use alloc::{
    string::{String, ToString},
    vec::Vec,
};

use quod_block::{Disk, Format};
use quod_qed::CheckReport;
use quod_storage::image_suffix;

use crate::{
    error::Result,
    protocol::{Backing, Content, Header, Layout, Part, QedTables, Source},
    worker::Worker,
};

/// The most memory for the map of a QED image's used clusters. Only a huge image needs this much.
pub const MAP_BYTES: usize = 1 << 30;

/// Checks the QED image on `disk`, and repairs it if asked to. It may use up to 1 GiB of memory.
pub async fn check_qed(disk: &Disk, repair: bool) -> quod_qed::Result<CheckReport> {
    let image = quod_qed::probe(disk).await?;
    match repair {
        true => image.repair(MAP_BYTES).await,
        false => image.check(MAP_BYTES).await,
    }
}

impl Worker {
    pub async fn header(&self, disk: &str) -> Result<Option<Header>> {
        let detail = |(key, value): (&str, &str)| (key.into(), value.into());
        Ok(self.storage.image_info(disk).await?.map(|image| Header {
            format: image_suffix(image.format).unwrap_or_default().into(),
            size: image.size,
            is_fixed: image.is_fixed,
            is_writable: image.is_writable || image.is_fixed,
            details: image.details.iter().map(detail).collect(),
            backing: image.backing.map(|stored| Backing {
                name: stored.name,
                format: stored.format,
            }),
        }))
    }

    pub async fn content(&self, source: &Source) -> Result<Content> {
        let device = self.open(source).await?;
        let format = Format::of(device.disk(), Format::REACH).await?;
        let shortfall = self.storage.shortfall(device.name()).await?;
        Ok(Content {
            size: device.disk().info().size(),
            looks_like: format.name().into(),
            is_compressed: matches!(format, Format::Compressed(_)),
            shortfall: shortfall.map(|shortfall| shortfall.to_string()),
        })
    }

    pub async fn layout(&self, source: &Source) -> Result<Layout> {
        let device = self.open(source).await?;
        let survey = self.storage.survey(device.name()).await?;
        let part = |part: quod_storage::Part| Part {
            volume: part.volume,
            number: part.number,
            start: part.start,
            size: part.size,
            contents: (part.contents).map_or_else(|reason| reason, |what| what.to_string()),
        };
        Ok(Layout {
            contents: survey.contents.to_string(),
            parts: survey.parts.into_iter().map(part).collect(),
        })
    }

    pub async fn check_qed(&self, disk: &str, repair: bool) -> Result<QedTables> {
        let disk = self.disk(disk).await?;
        let header = quod_qed::probe(&disk).await?.header().clone();
        let report = check_qed(&disk, repair).await?;
        let problems: Vec<String> = report.problems.iter().map(ToString::to_string).collect();
        let cluster_size = header.cluster_size();
        Ok(QedTables {
            report: report.to_string(),
            errors: report.errors,
            problems,
            needs_check: report.needs_check,
            cluster_size,
            used: report.used_bytes,
            room: report.free_clusters * cluster_size,
            end: report.used_bytes + report.leaked_clusters * cluster_size,
            fully_allocated: header.fully_allocated_size(),
        })
    }
}
