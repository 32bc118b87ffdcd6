//! A value from xenstore, which knows its key and so can say what is wrong with it.

use alloc::string::String;

use crate::{Error, State};

/// How much of a bad value an error quotes.
const QUOTED_BYTES: usize = 40;

/// What one key of a device held, if it was there. It is untrusted.
#[derive(Clone, Debug)]
pub struct Value {
    pub(super) path: String,
    pub(super) text: Option<String>,
}

impl Value {
    /// The value as it is, or `None` if the key is missing.
    pub fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    /// The decimal number in a key that may be missing.
    #[inline(never)]
    pub fn optional<T: TryFrom<u64>>(&self) -> Result<Option<T>, Error> {
        let narrow = |number| T::try_from(number).map_err(|_| self.invalid("a number in range"));
        self.number()?.map(narrow).transpose()
    }

    /// The decimal number in a key that must be there.
    pub fn required<T: TryFrom<u64>>(&self) -> Result<T, Error> {
        self.optional()?.ok_or_else(|| self.invalid("a number"))
    }

    /// Whether the key holds a number other than 0. A missing key does not.
    pub fn flag(&self) -> Result<bool, Error> {
        Ok(self.number()?.is_some_and(|number| number != 0))
    }

    /// The error which says that this key is missing, or is not `expected` ("a power of two").
    pub fn invalid(&self, expected: &'static str) -> Error {
        let path = self.path.clone();
        let Some(text) = &self.text else {
            return Error::MissingKey { path };
        };
        let quoted = text.bytes().take(QUOTED_BYTES).flat_map(u8::escape_ascii);
        Error::BadValue {
            path,
            value: quoted.map(char::from).collect(),
            expected,
        }
    }

    #[inline(never)]
    fn number(&self) -> Result<Option<u64>, Error> {
        let parse = |text: &str| {
            text.trim_ascii()
                .parse()
                .map_err(|_| self.invalid("a number"))
        };
        self.text().map(parse).transpose()
    }
}

impl TryFrom<&Value> for State {
    type Error = Error;

    /// A missing key is [`State::Unknown`].
    fn try_from(value: &Value) -> Result<Self, Error> {
        Ok(match value.optional::<u64>()?.unwrap_or(0) {
            0 => Self::Unknown,
            1 => Self::Initialising,
            2 => Self::InitWait,
            3 => Self::Initialised,
            4 => Self::Connected,
            5 => Self::Closing,
            6 => Self::Closed,
            7 => Self::Reconfiguring,
            8 => Self::Reconfigured,
            _ => return Err(value.invalid("a xenbus state")),
        })
    }
}
