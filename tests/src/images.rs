//! qcow2 and VHD images for tests, made by QEMU's tools where they can be.

mod vhd;

use std::fs::{self, File};
use std::path::PathBuf;

pub use self::vhd::{Vhd, edit_vhd_footers, reseal_vhd};
use crate::{Rng, Run, TempDir, temp_dir, tool, tool_tree};

/// Debian builds libvhdi's own reading tool without FUSE, so the library is called from Python.
const READ_WITH_LIBVHDI: &str = "
import sys
from ctypes import CDLL, byref, c_int64, c_size_t, c_void_p, create_string_buffer
vhdi, parent, size = CDLL('libvhdi.so.1'), None, c_size_t()
for name in sys.argv[1:]:
    file = c_void_p()
    assert vhdi.libvhdi_file_initialize(byref(file), None) == 1
    assert vhdi.libvhdi_file_open(file, name.encode(), 1, None) == 1
    assert parent is None or vhdi.libvhdi_file_set_parent_file(file, parent, None) == 1
    parent = file
assert vhdi.libvhdi_file_get_media_size(file, byref(size), None) == 1
content = create_string_buffer(size.value)
assert vhdi.libvhdi_file_read_buffer_at_offset(file, content, size, c_int64(0), None) == size.value
open('flat', 'wb').write(content.raw)
";

/// A scratch folder in which QEMU's tools make images and judge them.
pub struct Workshop(TempDir);

impl Default for Workshop {
    fn default() -> Self {
        Self(temp_dir())
    }
}

impl Workshop {
    /// The path of a file in it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a command line of plain words in it, and returns what that printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = tool(words.next().expect("a program"));
        command.current_dir(self.0.path()).args(words).run()
    }

    /// Runs `qemu-io` commands on the image `name`.
    #[track_caller]
    pub fn io(&self, name: &str, commands: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut command = tool("qemu-io");
        command.args(["-t", "unsafe", "-d", "unmap"]);
        for text in commands {
            command.args(["-c", text.as_ref()]);
        }
        let printed = command.current_dir(self.0.path()).arg(name).run();
        assert!(!printed.contains("failed"), "{printed}");
    }

    /// Writes, zeroes and discards random ranges in the first `size` bytes of the image `name`.
    pub fn scribble(&self, name: &str, size: u64, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let command = |byte: u8| {
            let unit = [512, 4096, 65536][rng.usize(..3)];
            let offset = rng.u64(..size / unit) * unit;
            let length = (rng.u64(1..6) * unit).min(size - offset);
            match rng.u8(..6) {
                0 => format!("write -z {offset} {length}"),
                1 => format!("discard {offset} {length}"),
                _ => format!("write -P {byte} {offset} {length}"),
            }
        };
        self.io(name, (1..40).map(command));
    }

    /// The bytes of the file `name`.
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).expect("a file in the workshop")
    }

    /// Makes or replaces the file `name`.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).expect("room in the workshop");
    }

    /// Changes the bytes of the file `name`.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(name);
        change(&mut bytes);
        self.write(name, bytes);
    }

    /// Makes the file `name` at least `room` bytes longer, to a multiple of 4 KiB.
    pub fn pad(&self, name: &str, room: u64) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        let length = file.metadata().unwrap().len() + room;
        file.set_len(length.next_multiple_of(4096)).unwrap();
    }

    /// The content of the image `name` of this `format`, as QEMU reads it.
    #[track_caller]
    pub fn content(&self, name: &str, format: &str) -> Vec<u8> {
        self.run(&format!("qemu-img convert -f {format} {name} flat"));
        self.read("flat")
    }

    /// The content of the last of the VHDs in `chain`, each of which is the parent of the next, as
    /// libvhdi reads it. Like [`Self::content`], this leaves it in the file `flat`.
    ///
    /// libvhdi 20240509 takes every bit after a set one in the same byte of a bitmap as set, and
    /// misreads blocks of less than 2 MiB. So runs of sectors must end at multiples of eight.
    #[track_caller]
    pub fn content_by_libvhdi(&self, chain: &[&str]) -> Vec<u8> {
        let mut python = tool("python3");
        python.env("PYTHONHOME", tool_tree().join("usr"));
        python
            .current_dir(self.0.path())
            .args(["-B", "-c", READ_WITH_LIBVHDI]);
        python.args(chain).run();
        self.read("flat")
    }
}

/// `length` bytes in stretches of noise, of text that compresses well, and of zeroes.
pub fn mixed_bytes(seed: u64, length: usize) -> Vec<u8> {
    let (mut rng, mut bytes) = (Rng::with_seed(seed), Vec::new());
    while bytes.len() < length {
        let end = bytes.len() + rng.usize(..length / 12);
        match rng.u8(..5) {
            0 => bytes.resize_with(end, || rng.u8(..)),
            1 => bytes.resize(end, 0),
            _ => {
                while bytes.len() < end {
                    bytes.extend(format!("line {} of text\n", rng.u16(..)).bytes());
                }
            }
        }
    }
    bytes.truncate(length);
    bytes
}
