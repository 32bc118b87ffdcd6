//! LVM's structures, for tests that need what lvm2 will not make. The scenarios use lvm2 itself.

use crc::{Algorithm, CRC_32_ISO_HDLC, Crc};

/// The size of an extent in [`group`].
pub const EXTENT: u64 = 64 << 10;
/// Where a [`Label`] has its metadata area, and where that ends and the extents start.
pub const AREA: std::ops::Range<usize> = 4096..EXTENT as usize;

const CRC: Crc<u32> = Crc::<u32>::new(&Algorithm {
    init: 0xf597_a6cf_u32.reverse_bits(),
    xorout: 0,
    ..CRC_32_ISO_HDLC
});

/// The id that is all this letter.
pub fn id(letter: char) -> String {
    letter.to_string().repeat(32)
}

/// The text of a group whose id is made of the letter `own`. Each of the `disks` is a letter too,
/// which gives its id and is its name in segments.
pub fn group(name: &str, own: char, sequence: u64, disks: &str, volumes: &[String]) -> String {
    let disk = |letter| {
        let id = id(letter);
        format!("{letter} {{ id = \"{id}\" flags = [] pe_start = 128 pe_count = 1000 }}\n")
    };
    format!(
        "{name} {{\nid = \"{}\"\nseqno = {sequence}\nextent_size = 128\n\
         physical_volumes {{\n{}}}\nlogical_volumes {{\n{}}}\n}}\nversion = 1\n",
        id(own),
        String::from_iter(disks.chars().map(disk)),
        volumes.concat(),
    )
}

/// The text of a volume. Each segment is a count of extents and a list of stripes such as
/// `"a", 0, "b", 4`, whose chunks have 8 KiB.
pub fn volume(name: &str, segments: &[(u64, &str)]) -> String {
    let status = r#"status = ["READ", "WRITE", "VISIBLE"]"#;
    let (mut text, mut start) = (format!("{name} {{ id = \"{}\" {status}\n", id('v')), 0);
    for (extents, stripes) in segments {
        let count = stripes.split(',').count() / 2;
        text += &format!(
            "segment {{ start_extent = {start} extent_count = {extents} type = \"striped\"\n\
             stripe_count = {count} stripe_size = 16 stripes = [{stripes}] }}\n"
        );
        start += extents;
    }
    text + "}\n"
}

/// The start of a physical volume.
pub struct Label<'a> {
    /// The letter that its id is made of.
    pub id: char,
    /// Its copy of the metadata. It has none if this is empty.
    pub text: &'a [u8],
    /// Where that starts in the area. What does not fit goes on after the area's header.
    pub offset: usize,
}

fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..][..value.len()].copy_from_slice(value);
}

fn put_numbers(bytes: &mut [u8], at: usize, numbers: &[usize]) {
    let numbers = numbers.iter().flat_map(|&it| (it as u64).to_le_bytes());
    put(bytes, at, &Vec::from_iter(numbers));
}

impl<'a> Label<'a> {
    /// One whose text is at the start of its area.
    pub fn new(id: char, text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        let (text, offset) = (text.as_ref(), 512);
        Self { id, text, offset }
    }

    /// All that comes before the first extent.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; AREA.end];
        put(&mut bytes, 512, b"LABELONE\x01");
        put(&mut bytes, 532, b"\x20\0\0\0LVM2 001");
        put(&mut bytes, 544, id(self.id).as_bytes());
        put_numbers(&mut bytes, 584, &[AREA.end, 0, 0, 0]);
        if !self.text.is_empty() {
            put_numbers(&mut bytes, 616, &[AREA.start, AREA.len()]);
            let area = &mut bytes[AREA];
            put(area, 4, b" LVM2 x[5A%r0N*>\x01");
            let places = [AREA.start, AREA.len(), self.offset, self.text.len()];
            put_numbers(area, 24, &places);
            put(area, 56, &CRC.checksum(self.text).to_le_bytes());
            let fitting = self.text.len().min(AREA.len() - self.offset);
            put(area, self.offset, &self.text[..fitting]);
            put(area, 512, &self.text[fitting..]);
        }
        seal_headers(&mut bytes);
        bytes
    }
}

/// Corrects the checksums of the label, and of the header of the area, in [`Label::to_bytes`].
pub fn seal_headers(bytes: &mut [u8]) {
    for (at, end) in [(528, 1024), (AREA.start, AREA.start + 512)] {
        let checksum = CRC.checksum(&bytes[at + 4..end]);
        put(bytes, at, &checksum.to_le_bytes());
    }
}
