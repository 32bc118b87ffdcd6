//! What each watched sector of a disk may hold, now and after a power cut at any earlier moment.

use std::ops::Range;

use quod_block::{Disk, Request, Sector};

use super::Cut;

const SECTOR: usize = 512;

/// A sector's content: this word, repeated. Each write uses its own for each sector, so data that
/// is stale, torn or in the wrong place cannot pass for the right data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    /// A sector of zeroes.
    pub const ZERO: Self = Self(0);

    /// What the write with this number, which is not zero, puts in `sector`.
    pub fn of(write: u32, sector: u64) -> Self {
        Self(u64::from(write) << 40 ^ sector)
    }

    /// The sector's bytes.
    pub fn bytes(self) -> Vec<u8> {
        self.0.to_le_bytes().repeat(SECTOR / 8)
    }

    fn parse(sector: &[u8]) -> Option<Self> {
        let word = u64::from_le_bytes(*sector.first_chunk()?);
        (sector[8..] == sector[..SECTOR - 8]).then_some(Self(word))
    }
}

#[derive(Clone, Copy, Debug)]
struct Version {
    tag: Tag,
    queued: Cut,
    /// The request was acknowledged, and has not been lost since.
    done: bool,
    /// From this moment on, no older version may come back.
    durable: Cut,
}

/// The history of some windows of a disk. Requests to one sector must not overlap in time.
#[derive(Clone, Debug)]
pub struct Ledger {
    windows: Vec<Range<u64>>,
    /// Every sector of the windows in order, with its versions from the oldest.
    sectors: Vec<(u64, Vec<Version>)>,
}

impl Ledger {
    /// Watches `windows`, sorted ranges of sectors, which durably hold `initial`.
    pub fn new(windows: Vec<Range<u64>>, mut initial: impl FnMut(u64) -> Tag) -> Self {
        let sectors = windows.iter().cloned().flatten().map(|sector| {
            let version = Version {
                tag: initial(sector),
                queued: 0,
                done: true,
                durable: 0,
            };
            (sector, vec![version])
        });
        Self {
            sectors: sectors.collect(),
            windows,
        }
    }

    /// The sectors that it watches.
    pub fn windows(&self) -> &[Range<u64>] {
        &self.windows
    }

    fn places(&self, sectors: &Range<u64>) -> Range<usize> {
        let place = |sector| self.sectors.partition_point(|(other, _)| *other < sector);
        place(sectors.start)..place(sectors.end)
    }

    /// Notes a request that may take effect from `now` on.
    pub fn queued(&mut self, sectors: &Range<u64>, now: Cut, tag: impl Fn(u64) -> Tag) {
        let places = self.places(sectors);
        for (sector, versions) in &mut self.sectors[places] {
            versions.push(Version {
                tag: tag(*sector),
                queued: now,
                done: false,
                durable: Cut::MAX,
            });
        }
    }

    /// Notes that the latest request to `sectors` succeeded.
    pub fn done(&mut self, sectors: &Range<u64>) {
        let places = self.places(sectors);
        for (_, versions) in &mut self.sectors[places] {
            versions.last_mut().unwrap().done = true;
        }
    }

    /// The versions in `sectors` that a flush which is queued now must make durable.
    pub fn acknowledged(&self, sectors: &Range<u64>) -> Vec<(usize, usize)> {
        let latest = |place: usize| {
            self.sectors[place]
                .1
                .iter()
                .rposition(|version| version.done)
        };
        self.places(sectors)
            .map(|place| (place, latest(place).unwrap()))
            .collect()
    }

    /// Notes that those versions are durable from `now` on.
    pub fn flushed(&mut self, acknowledged: Vec<(usize, usize)>, now: Cut) {
        for (place, index) in acknowledged {
            let durable = &mut self.sectors[place].1[index].durable;
            *durable = now.min(*durable);
        }
    }

    /// Notes that the guest crashed: whatever it had not flushed may be gone.
    pub fn guest_crashed(&mut self) {
        for version in self.sectors.iter_mut().flat_map(|(_, versions)| versions) {
            version.done &= version.durable != Cut::MAX;
        }
    }

    /// Each watched sector with its latest acknowledged content.
    pub fn latest(&self) -> impl Iterator<Item = (u64, Tag)> {
        self.sectors.iter().map(|(sector, versions)| {
            let version = versions.iter().rfind(|version| version.done);
            (*sector, version.unwrap().tag)
        })
    }

    /// Judges `bytes`, read from sector `first` on: as things are now, or after a power cut at
    /// `cut`. Returns what each sector holds.
    pub fn judge(&self, first: u64, bytes: &[u8], cut: Option<Cut>) -> Result<Vec<Tag>, String> {
        let places = self.places(&(first..first + (bytes.len() / SECTOR) as u64));
        let sectors = self.sectors[places].iter().zip(bytes.chunks(SECTOR));
        let judged = sectors.map(|((sector, versions), bytes)| {
            let found = Tag::parse(bytes);
            for version in versions.iter().rev() {
                if cut.is_some_and(|cut| version.queued > cut) {
                    continue;
                } else if found == Some(version.tag) {
                    return Ok(version.tag);
                } else if cut.map_or(version.done, |cut| version.durable <= cut) {
                    break;
                }
            }
            Err(format!(
                "sector {sector:#x} holds {found:x?}; its history is {versions:x?}"
            ))
        });
        judged.collect()
    }

    /// Reads and judges every window of `disk`. Returns what each watched sector holds.
    pub async fn verify(&self, disk: &Disk, cut: Option<Cut>) -> Result<Vec<Tag>, String> {
        let mut tags = Vec::new();
        for window in &self.windows {
            let bytes = read(disk, window)
                .await
                .map_err(|error| error.to_string())?;
            tags.extend(self.judge(window.start, &bytes, cut)?);
        }
        Ok(tags)
    }
}

/// Reads into a buffer that is not zero, so that a read which forgets a part of it is found out.
pub(super) async fn read(disk: &Disk, sectors: &Range<u64>) -> quod_block::Result<Vec<u8>> {
    let blocks = sectors.end - sectors.start;
    let mut bytes = vec![0; blocks as usize * SECTOR];
    let buffer = disk.pool().take(bytes.len()).await?;
    buffer.fill(0, bytes.len(), 0xdd);
    disk.queue(Request::read(Sector(sectors.start), blocks, &buffer, 0))
        .await?;
    buffer.read(0, &mut bytes);
    Ok(bytes)
}
