//! The outcome of a check.

/// Why a crash state is bad.
pub type Verdict<T = ()> = Result<T, String>;
