//! Why a command failed.

use alloc::{boxed::Box, string::String};
use core::time::Duration;

pub(crate) use crate::syntax::Usage;
use crate::{editor::MAX_LINE, syntax::SyntaxError, text::Size};

pub(crate) type Result<T = (), E = Error> = core::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("line {0}: {1}")]
    OnLine(usize, Box<Error>),
    #[error("{0}: {1}")]
    InCommand(&'static str, Box<Error>),

    #[error("the line is longer than the limit of {MAX_LINE} characters")]
    LineTooLong,
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    #[error("more than {0} commands run inside one another")]
    NestedTooDeep(usize),
    #[error("unknown command \"{0}\"; `help` lists the commands")]
    UnknownCommand(String),
    #[error("unknown command \"{0}\"; `help {1}` lists those that start with {1}")]
    UnknownSubcommand(String, &'static str),
    #[error(transparent)]
    Usage(#[from] Usage),
    #[error("{0}; usage: {1} {2}")]
    Misused(Usage, &'static str, &'static str),

    #[cfg(feature = "pvscsi")]
    #[error("{0} is not a pvSCSI unit; `scsi list` shows them")]
    NotScsi(String),
    #[cfg(feature = "serve")]
    #[error("{0}")]
    Serving(Box<dyn core::error::Error>),
    #[error("interrupted")]
    Interrupted,
    #[error("stopped by a shutdown request")]
    Stopped,
    #[error("{0} did not appear within {1:?}")]
    NeverAppeared(String, Duration),
    #[error("{0} and {1} are the same data, so the copy would overwrite its own source")]
    CopyOntoItself(String, String),
    #[error("{0} has {1} bytes, which do not fit in the {3} of {2}")]
    DoesNotFit(String, u64, String, u64),
    #[error("{name}: out of range: {length} bytes at offset {offset}, in a file of {size} bytes")]
    BeyondFile {
        name: String,
        offset: u64,
        length: u64,
        size: u64,
    },
    #[error("{0} changed while it was read")]
    Changed(String),
    #[error("{0} matches {1} paths, and only one can be taken")]
    Ambiguous(String, usize),
    #[error("{0}: not a directory")]
    NotADirectory(String),
    #[error("{0}: is a directory; -r or -a copies one")]
    NeedsRecursion(String),
    #[error("{0} lacks {1} of the entries; all the others were copied")]
    LeftOut(String, u64),
    #[error("{0}: {1}")]
    Archive(String, Box<dyn core::error::Error>),
    #[cfg(feature = "convert")]
    #[error("{0}: {1}")]
    Convert(String, quod_images::Error),
    #[error("the archive does not fit in the {1} bytes of {0}")]
    ArchiveTooLarge(String, u64),
    #[error("{what} must be a multiple of the block size of {device}, which is {block_size}")]
    Unaligned {
        what: &'static str,
        device: String,
        block_size: u32,
    },
    #[error("that needs {0} of memory, more than this guest can spare")]
    NoMemory(Size),
    #[error("the image on {0} has errors")]
    Unsound(String),
    #[error("this overwrites data on {0}; add --destroy to go ahead")]
    Destructive(String),
    #[error("{0}: {1}")]
    SelfTest(String, quod_block::conformance::Failure),
    #[error("{0}: {1}")]
    Verify(String, Box<dyn core::error::Error>),
    #[error(transparent)]
    Storage(#[from] quod_storage::Error),
}

impl Usage {
    pub fn invalid(what: &'static str, word: String, expected: &'static str) -> Error {
        Error::Usage(Self::Invalid {
            what,
            word,
            expected,
        })
    }
}
