//! Numbers in headers and in pax records, in every form that GNU tar takes.

use crate::Timestamp;

/// The error says what is wrong with the archive.
pub type Result<T = ()> = core::result::Result<T, &'static str>;

const BAD_NUMBER: &str = "a number is malformed or out of range";
const SECOND: i128 = 1_000_000_000;

/// A field of a header.
pub fn number<T: TryFrom<i64>>(field: &[u8]) -> Result<T> {
    // One old program let the NUL after the field before spill into this one.
    let field = field
        .strip_prefix(b"\0")
        .unwrap_or(field)
        .trim_ascii_start();
    let is_end = |byte: &u8| *byte == 0 || byte.is_ascii_whitespace();
    let word = field.split(is_end).next().unwrap_or_default();
    let value = match (field, word) {
        // GNU's form for what octal digits cannot hold: binary, most significant byte first.
        ([first @ (0x80 | 0xff), rest @ ..], _) => {
            let sign = if *first == 0xff { -1 } else { 0 };
            let shift_in = |value: i64, &byte| Some(value.checked_mul(256)? | i64::from(byte));
            rest.iter().try_fold(sign, shift_in)
        }
        // Its earlier form, in base 64.
        (_, [b'+', rest @ ..]) => digits(rest, 64),
        (_, [b'-', rest @ ..]) => digits(rest, 64).map(|value| -value),
        _ => digits(word, 8),
    };
    narrow(value)
}

pub fn decimal<T: TryFrom<i64>>(text: &[u8]) -> Result<T> {
    narrow(digits(text, 10).filter(|_| !text.is_empty()))
}

/// Seconds with a fraction, and perhaps an exponent, since Python writes a small time as `1e-05`.
pub fn time(text: &[u8]) -> Result<Timestamp> {
    let (magnitude, sign) = signed(text);
    let (whole, rest) = leading_digits(magnitude);
    let (fraction, rest) = rest
        .strip_prefix(b".")
        .map_or((&[][..], rest), leading_digits);
    let exponent = match rest {
        [] => 0,
        [b'e' | b'E', rest @ ..] => {
            let (magnitude, sign) = signed(rest);
            i128::from(decimal::<i16>(magnitude)?) * sign
        }
        _ => return Err(BAD_NUMBER),
    };
    // The digits down to the nanosecond, of which any that are missing are zeroes.
    let count = usize::try_from(whole.len() as i128 + exponent + 9).unwrap_or(0);
    let all = whole
        .iter()
        .chain(fraction)
        .chain(core::iter::repeat(&b'0'));
    let shift_in =
        |value: i128, digit: &u8| value.checked_mul(10)?.checked_add((digit - b'0').into());
    let nanoseconds = all.take(count).try_fold(0, shift_in);
    let nanoseconds = nanoseconds
        .filter(|_| !whole.is_empty())
        .ok_or(BAD_NUMBER)?
        * sign;
    let seconds = i64::try_from(nanoseconds.div_euclid(SECOND)).map_err(|_| BAD_NUMBER)?;
    Ok(Timestamp::new(
        seconds,
        nanoseconds.rem_euclid(SECOND) as u32,
    ))
}

/// The decimal digits that `text` starts with, and the rest.
pub fn leading_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|it| it.is_ascii_digit()).count())
}

fn signed(text: &[u8]) -> (&[u8], i128) {
    match text {
        [b'-', rest @ ..] => (rest, -1),
        [b'+', rest @ ..] | rest => (rest, 1),
    }
}

fn narrow<T: TryFrom<i64>>(value: Option<i64>) -> Result<T> {
    (value.and_then(|value| value.try_into().ok())).ok_or(BAD_NUMBER)
}

fn digits(text: &[u8], radix: u32) -> Option<i64> {
    text.iter().try_fold(0i64, |value, &digit| {
        let digit = match radix {
            64 => base64::alphabet::STANDARD
                .as_str()
                .find(char::from(digit))? as u32,
            _ => char::from(digit).to_digit(radix)?,
        };
        value.checked_mul(radix.into())?.checked_add(digit.into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_octal_or_binary() {
        for field in [
            b"  0644 \0",
            b"\x000644\0\0\0",
            b"644 junk",
            b"+Gk\0\0\0\0\0",
        ] {
            assert_eq!(number(field), Ok(0o644));
        }
        assert_eq!(
            number(b"\x80\0\0\0\0\0\0\x02\0\0\0\x01"),
            Ok((2i64 << 32) + 1)
        );
        assert_eq!(number(&[0xff; 12]), Ok(-1));
        assert!(number::<u64>(&[0xff; 12]).is_err() && number::<u64>(b"8").is_err());
        assert!(number::<u64>(b"\x80\x01\0\0\0\0\0\0\0\0\0\0").is_err());
    }

    #[test]
    fn times_count_backwards_before_1970_and_may_have_an_exponent() {
        assert_eq!(time(b"-1.25"), Ok(Timestamp::new(-2, 750_000_000)));
        assert_eq!(time(b"1.0000000019"), Ok(Timestamp::new(1, 1)));
        assert_eq!(time(b"1e-05"), Ok(Timestamp::new(0, 10_000)));
        assert_eq!(time(b"1.5E+9"), Ok(Timestamp::new(1_500_000_000, 0)));
        assert!(time(b"1e99").is_err() && time(b"e1").is_err());
    }
}
