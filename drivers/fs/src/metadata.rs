//! What is known about files and free space.

use alloc::string::String;
use core::fmt;

/// What a name refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device node, pipe or socket.
    Other,
}

/// The facts about one file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// What it is.
    pub file_type: FileType,
    /// Its length in bytes.
    pub len: u64,
    /// When its content last changed.
    pub modified: Timestamp,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name, with U+FFFD for bytes that are not UTF-8. It may hold control characters.
    pub name: String,
    /// What it refers to. A symbolic link is not followed.
    pub metadata: Metadata,
}

/// The size of a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// Bytes in all.
    pub total: u64,
    /// Bytes not in use.
    pub free: u64,
}

/// A moment, to the second. It is displayed in UTC, as `2026-12-20 01:03:00`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub(crate) i64);

impl Timestamp {
    /// Seconds since the start of 1970.
    pub fn unix_seconds(self) -> i64 {
        self.0
    }

    fn year_month_day(self) -> (i64, i64, i64) {
        const DAYS_IN_400_YEARS: i64 = 146_097;
        const DAYS_FROM_1970_TO_2000: i64 = 10_957;
        let is_leap = |year| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);

        let days = self.0.div_euclid(86_400) - DAYS_FROM_1970_TO_2000;
        let mut year = 2000 + 400 * days.div_euclid(DAYS_IN_400_YEARS);
        let mut day = days.rem_euclid(DAYS_IN_400_YEARS);
        while day >= 365 + i64::from(is_leap(year)) {
            day -= 365 + i64::from(is_leap(year));
            year += 1;
        }
        let february = 28 + i64::from(is_leap(year));
        let mut month = 1;
        for length in [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30] {
            if day < length {
                break;
            }
            day -= length;
            month += 1;
        }
        (year, month, day + 1)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (year, month, day) = self.year_month_day();
        let time = self.0.rem_euclid(86_400);
        let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
        write!(
            f,
            "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}"
        )
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::Timestamp;

    #[test]
    fn dates_are_displayed_as_date_does() {
        for (seconds, text) in [
            (-1, "1969-12-31 23:59:59"),
            (0, "1970-01-01 00:00:00"),
            (951_782_400, "2000-02-29 00:00:00"),
            (1_735_689_599, "2024-12-31 23:59:59"),
            (4_107_542_400, "2100-03-01 00:00:00"),
        ] {
            assert_eq!(Timestamp(seconds).to_string(), text);
        }
    }
}
