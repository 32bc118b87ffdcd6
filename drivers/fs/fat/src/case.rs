//! The capitals by which FAT compares names. It has no table of its own on the disk, as exFAT has.

/// The capital of the UTF-16 `unit`, if each is the other's only partner, or else the unit itself.
/// So `ß` is not `ss`, `ı` is not `i`, and `ſ` is not `s`, as on Linux and Windows.
pub fn capital(unit: u16) -> u16 {
    let capital = hadris_fat_raw::fold_unicode(unit);
    match (char::from_u32(capital.into()), char::from_u32(unit.into())) {
        (Some(upper), Some(lower)) if upper.to_lowercase().eq([lower]) => capital,
        _ => unit,
    }
}
