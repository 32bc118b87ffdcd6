//! From bytes to typed arguments: scripts, words, numbers.

mod arguments;
mod number;
mod script;
mod words;

pub(crate) use arguments::Arguments;
pub use number::{SIZE_FORMS, parse_seconds, parse_size};
pub(crate) use script::{MAX_SCRIPT_BYTES, decode_script};
pub(crate) use words::Statements;
pub use words::{SyntaxError, quote, split};
