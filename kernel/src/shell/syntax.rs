//! From bytes to typed arguments: scripts, words, numbers.

mod arguments;
mod number;
mod script;
mod words;

pub(super) use arguments::Arguments;
pub(super) use number::{parse_seconds, parse_size};
pub(super) use script::{MAX_SCRIPT_BYTES, decode_script};
pub(super) use words::{Statements, quote};
