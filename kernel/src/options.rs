//! The kernel's options: the `key=value` words before `--` on its command line.

use alloc::{format, string::String, vec::Vec};
use core::ops::RangeInclusive;
use core::time::Duration;

use log::LevelFilter;

const KEYS: &str = "log, connect-timeout, request-timeout, max-ring-order, max-queues, max-segments, persistent, poll, untrusted, worker, length-DISK";
const LENGTH: &str = "length-";
const SECONDS: RangeInclusive<u32> = 1..=86_400;

/// An option that cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error<'a> {
    /// No option has this key.
    #[error("unknown kernel option {0:?}; the options are {KEYS}")]
    Unknown(&'a str),
    /// The key, its value, and the range that the value must be in.
    #[error("the kernel option {0} takes a number from {low} to {high}, not {1:?}", low = .2.start(), high = .2.end())]
    Number(&'a str, &'a str, RangeInclusive<u32>),
    /// This value of `log` is not a level.
    #[error("the kernel option log takes off, error, warn, info, debug or trace, not {0:?}")]
    Level(&'a str),
}

/// What the options ask for, with the defaults filled in.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The least urgent messages that reach the console.
    pub log: LevelFilter,
    /// How long to poll before halting, if not the machine's default.
    pub poll: Option<Duration>,
    /// The time-outs in here hold for pvSCSI too.
    pub blkfront: quod_blkfront::Options,
}

impl Options {
    /// Of two words with the same key, the later one counts.
    pub fn parse<'a>(words: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Self, Error<'a>> {
        AllOptions::without_lengths(words).map(|all| all.public)
    }
}

/// Every option. [`Options`] and [`Error`] are public and exhaustive, so adding to them would break
/// programs. Further options go here instead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AllOptions {
    pub public: Options,
    /// Follow no backing name that an image stores.
    pub untrusted: bool,
    /// Have the stock appliance serve the `quod` tool, in place of the shell.
    pub worker: bool,
    /// Disks whose files were padded to whole sectors, each with its file's true length in bytes.
    pub lengths: &'static [(String, u64)],
}

impl AllOptions {
    pub fn parse<'a>(words: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let words = Vec::from_iter(words);
        let all = Self::without_lengths(words.iter().copied());
        let (all, mut lengths) = (all.map_err(|error| format!("{error}"))?, Vec::new());
        for (key, value) in words {
            if let Some(disk) = key.strip_prefix(LENGTH) {
                let bad =
                    |_| format!("the kernel option {key} takes a number of bytes, not {value:?}");
                lengths.push((disk.into(), value.parse().map_err(bad)?));
            }
        }
        let lengths = lengths.leak();
        Ok(Self { lengths, ..all })
    }

    /// The lengths are left out because [`Error`] has no variant for a bad one.
    fn without_lengths<'a>(
        words: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, Error<'a>> {
        let (mut log, mut poll) = (LevelFilter::Warn, None);
        let (mut untrusted, mut worker) = (false, false);
        let mut blkfront = quod_blkfront::Options::default();
        for (key, value) in words {
            let number = |range: RangeInclusive<u32>| {
                let number = value.parse().ok().filter(|number| range.contains(number));
                number.ok_or(Error::Number(key, value, range))
            };
            let seconds = || number(SECONDS).map(|seconds| Duration::from_secs(seconds.into()));
            match key {
                "log" => log = value.parse().map_err(|_| Error::Level(value))?,
                "connect-timeout" => blkfront.timeouts.connect = seconds()?,
                "request-timeout" => blkfront.timeouts.request = seconds()?,
                "max-ring-order" => blkfront.max_ring_order = number(0..=4)?,
                "max-queues" => blkfront.max_queues = number(1..=16)? as usize,
                "max-segments" => blkfront.max_segments = number(1..=4096)? as usize,
                "persistent" => blkfront.persistent = number(0..=1)? == 1,
                "poll" => poll = Some(Duration::from_micros(number(0..=100_000)?.into())),
                "untrusted" => untrusted = number(0..=1)? == 1,
                "worker" => worker = number(0..=1)? == 1,
                _ if key.starts_with(LENGTH) => {}
                _ => return Err(Error::Unknown(key)),
            }
        }
        Ok(Self {
            public: Options {
                log,
                poll,
                blkfront,
            },
            untrusted,
            worker,
            lengths: &[],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cmdline::CommandLine;

    fn parse(text: &str) -> Result<AllOptions, String> {
        AllOptions::parse(CommandLine::parse(text).unwrap().options())
    }

    #[test]
    fn every_listed_key_is_known_and_takes_effect() {
        let unchanged = alloc::format!("{:?}", parse("").unwrap());
        for key in KEYS.split(", ") {
            let value = match key {
                "log" => "debug",
                "persistent" => "0",
                "untrusted" | "worker" => "1",
                _ => "3",
            };
            let options = parse(&alloc::format!("{key}={value}")).unwrap();
            assert_ne!(alloc::format!("{options:?}"), unchanged, "{key}");
        }
    }

    #[test]
    fn bad_options_are_named() {
        for (text, expected) in [
            (
                "presistent=0",
                "unknown kernel option \"presistent\"; the options are log,",
            ),
            (
                "max-queues=0",
                "max-queues takes a number from 1 to 16, not \"0\"",
            ),
            (
                "request-timeout=5s",
                "request-timeout takes a number from 1 to 86400, not \"5s\"",
            ),
            ("length-xvda=1k", "takes a number of bytes, not \"1k\""),
            ("log=loud", "trace, not \"loud\""),
        ] {
            let message = parse(text).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
    }
}
