//! tar archives, over any stream of bytes.
//!
//! Archives are written in the POSIX pax format, with GNU tar's records for extended attributes
//! and sparse files. The ustar, GNU, star and V7 formats are read too. An archive is untrusted:
//! none can cause a panic or exhaust memory, or make [`extract`] reach outside its target.
//!
//! ```
//! # use quod_fs::{FileSystem, PathError, Restorer, TreeOptions, tar};
//! # async fn example(files: &FileSystem) -> Result<(), Box<dyn std::error::Error>> {
//! let output = files.create("/etc.tar").await?.into_stream();
//! let mut archiver = tar::Archiver::new(tar::Writer::new(output)?);
//! archiver.add_tree(files, "/etc", "").await?;
//! archiver.finish().await?;
//!
//! let input = files.open("/etc.tar").await?.into_stream();
//! let mut reader = tar::Reader::new(input).await?;
//! let report = tar::extract(&mut reader, Restorer::new(files, "/old", TreeOptions::new())).await?;
//! # Ok(())
//! # }
//! ```

mod archiver;
mod decode;
mod decompress;
mod encode;
mod error;
mod extract;
mod format;
mod input;
mod numbers;
mod reader;
mod writer;

pub use self::archiver::Archiver;
pub use self::error::Error;
pub use self::extract::extract;
pub use self::reader::Reader;
pub use self::writer::Writer;
