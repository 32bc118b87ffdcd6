//! The format's two ways to write a date. Both end in the offset from UTC.

use quod_fs_driver::Timestamp;

/// Years since 1900, month, day, hour, minute, second and offset, in a byte each.
pub type ShortDate = [u8; 7];
/// The digits `YYYYMMDDhhmmsscc`, down to hundredths of a second, and the offset.
pub type LongDate = [u8; 17];

pub fn from_short([year, month, day, hour, minute, second, offset]: ShortDate) -> Timestamp {
    let year = u16::from(year).wrapping_add(1900);
    moment(year, [month, day, hour, minute, second, 0], offset)
}

pub fn from_long([digits @ .., offset]: LongDate) -> Timestamp {
    let mut pairs = [0; 8];
    for (number, [tens, ones]) in pairs.iter_mut().zip(digits.as_chunks().0) {
        *number = (tens & 0xf).wrapping_mul(10).wrapping_add(ones & 0xf);
    }
    let [century, year, rest @ ..] = pairs;
    let year = (u16::from(century).wrapping_mul(100)).wrapping_add(year.into());
    moment(year, rest, offset)
}

/// A date that was left blank counts as the start of 1970.
#[expect(clippy::arithmetic_side_effects, reason = "no field is above 16 bits")]
fn moment(year: u16, rest: [u8; 6], offset: u8) -> Timestamp {
    const DAYS_FROM_MARCH_OF_YEAR_0_TO_1970: i64 = 719_468;
    let [month, day, hour, minute, second, hundredths] = rest.map(i64::from);
    if month == 0 {
        return Timestamp::default();
    }
    // In years that start in March, a leap day is the last of its year.
    let (year, month) = (i64::from(year) - i64::from(month < 3), (month + 9) % 12);
    let leap_days = year / 4 - year / 100 + year / 400;
    let days = year * 365 + leap_days + (month * 153 + 2) / 5 + day - 1;
    // Linux ignores an offset of more than 13 hours.
    let quarters = Some(i64::from(offset.cast_signed())).filter(|quarters| quarters.abs() <= 52);
    let hours = (days - DAYS_FROM_MARCH_OF_YEAR_0_TO_1970) * 24 + hour;
    let minutes = hours * 60 + minute - quarters.unwrap_or(0) * 15;
    Timestamp::new(minutes * 60 + second, hundredths as u32 * 10_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_become_utc() {
        let an_hour_west = (-4_i8).cast_unsigned();
        for (date, seconds) in [
            ([70, 1, 1, 0, 0, 0, 0], 0),
            ([69, 12, 31, 22, 59, 59, an_hour_west], -1),
            ([100, 2, 29, 5, 30, 0, 22], 951_782_400),
            ([200, 3, 1, 0, 0, 0, 100], 4_107_542_400),
            ([0; 7], 0),
        ] {
            assert_eq!(from_short(date), Timestamp::new(seconds, 0), "{date:?}");
        }
        let long = from_long(*b"2024123123595925\0");
        assert_eq!(long, Timestamp::new(1_735_689_599, 250_000_000));
    }
}
