//! What can be wrong with a script or a line.

/// The longest script, as saved.
pub const MAX_SCRIPT_BYTES: usize = 1 << 20;

/// Bounds what one command can allocate: a word costs far more than its two bytes of input.
pub const MAX_WORDS: usize = 4096;

pub type Result<T = ()> = core::result::Result<T, SyntaxError>;

/// Why text cannot be split into commands and words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SyntaxError {
    /// The script has this many bytes, which are too many.
    #[error("the script has {0} bytes, more than the limit of {MAX_SCRIPT_BYTES}")]
    ScriptTooLong(usize),
    /// The line with this number is in no encoding that can be recognised.
    #[error("line {0} of the script is not UTF-8 or UTF-16 text; save it as UTF-8")]
    ScriptEncoding(usize),
    /// One command is too long.
    #[error("a command has more than {MAX_WORDS} words")]
    TooManyWords,
    /// The line ends inside a quotation that this character began.
    #[error("a {0} quote is not closed")]
    OpenQuote(char),
}
