//! How an operation ends when it cannot finish at once.
//!
//! Operations on FAT's metadata are plain functions over what is in memory. One that lacks
//! something returns a [`Stop`]. Its changes are then undone, the thing is fetched, and it is
//! called again. So each takes effect whole or not at all, wherever its caller's future is dropped.
//! A long one keeps its progress outside the attempt, so that calling it again costs little.

pub type Attempt<T = ()> = Result<T, Stop>;

/// Nearly every call in the driver may return one, so it is a single byte, which travels in a
/// register. Whoever stops keeps the details.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// It needs the page of metadata that it last asked for.
    Load,
    /// It needs room in a thin disk for the bytes that it last tried to reserve.
    Reserve,
    /// It needs the clusters that the next commit will free.
    Commit,
    /// It needs one of the requests in flight to complete.
    Wait,
    /// It has made progress, and other tasks may have a turn.
    Again,
    /// It has failed with the error that it gave to the [cache](super::Cache::fail).
    Failed,
    NoSpace,
    NotEmpty,
    NotFound,
    Damaged(Damage),
}

/// How a volume contradicts itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Damage {
    BrokenChain,
    Loop,
    StartsOutside,
    EndsOutside,
    TooFewClusters,
    LongerThanVolume,
    ImpossibleLength,
    DirectoryWithoutCluster,
    EndlessDirectory,
    NoBitmap,
    ShortBitmap,
    TooManyExtensions,
    WrongChecksum,
    /// A place lies outside what holds it, and no more exact check has said why.
    OutOfRange,
}

impl Damage {
    pub fn detail(self) -> &'static str {
        match self {
            Self::BrokenChain => "a chain of clusters is broken",
            Self::Loop => "a chain of clusters forms a loop",
            Self::StartsOutside => "a file starts outside the volume",
            Self::EndsOutside => "a file ends outside the volume",
            Self::TooFewClusters => "a file has fewer clusters than its length needs",
            Self::LongerThanVolume => "a file is longer than its volume",
            Self::ImpossibleLength => "a file's length is impossible",
            Self::DirectoryWithoutCluster => "a directory has no cluster",
            Self::EndlessDirectory => "a directory has no end",
            Self::NoBitmap => "it has no allocation bitmap",
            Self::ShortBitmap => "its allocation bitmap is too short",
            Self::TooManyExtensions => "a directory entry has too many vendor extensions",
            Self::WrongChecksum => "a directory entry has the wrong checksum",
            Self::OutOfRange => "an offset is out of range",
        }
    }
}

impl From<Damage> for Stop {
    #[inline(always)]
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

pub const OUT_OF_RANGE: Stop = Stop::Damaged(Damage::OutOfRange);

const _: () = assert!(size_of::<Attempt>() == 1);
