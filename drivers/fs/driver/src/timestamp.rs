//! Dates of files.

use core::fmt;

/// A moment, to the nanosecond. It is displayed in UTC and to the second, as `2026-12-20 01:03:00`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl Timestamp {
    /// The moment `nanoseconds` after second number `unix_seconds`, counted from the start of 1970.
    #[inline]
    pub const fn new(unix_seconds: i64, nanoseconds: u32) -> Self {
        const SECOND: u32 = 1_000_000_000;
        Self {
            seconds: unix_seconds.saturating_add((nanoseconds / SECOND) as i64),
            nanoseconds: nanoseconds % SECOND,
        }
    }

    /// Nanoseconds since the start of its second.
    pub fn nanoseconds(self) -> u32 {
        self.nanoseconds
    }

    /// Seconds since the start of 1970.
    pub fn unix_seconds(self) -> i64 {
        self.seconds
    }

    fn year_month_day(self) -> (i64, i64, i64) {
        const DAYS_IN_400_YEARS: i64 = 146_097;
        const DAYS_FROM_1970_TO_2000: i64 = 10_957;
        let is_leap = |year| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);

        let days = self.seconds.div_euclid(86_400) - DAYS_FROM_1970_TO_2000;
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
        let time = self.seconds.rem_euclid(86_400);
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
            assert_eq!(Timestamp::new(seconds, 5).to_string(), text);
        }
    }
}
