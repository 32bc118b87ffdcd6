//! From bytes to typed arguments: scripts, words, numbers.

mod arguments;
mod error;
mod number;
mod script;
mod words;

pub(crate) use arguments::{Arguments, Usage};
pub use error::SyntaxError;
pub use number::{SIZE_FORMS, parse_seconds, parse_size};
pub(crate) use script::decode_script;
pub(crate) use words::{Statements, Word};
pub use words::{quote, split};
