//! xl's configuration syntax.

use std::fmt::{self, Display, Write};

/// The configuration of a PVH guest.
pub struct File<'a> {
    /// The domain's name.
    pub name: &'a str,
    /// The path of its kernel.
    pub kernel: &'a str,
    /// The path of its boot module.
    pub ramdisk: Option<&'a str>,
    /// The kernel's command line.
    pub command_line: &'a str,
    /// Its memory, in MiB.
    pub memory_mib: u64,
    /// Its disks, each from [`disk`].
    pub disks: Vec<String>,
}

impl Display for File<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "name = {}", Text(self.name))?;
        writeln!(f, "type = \"pvh\"")?;
        writeln!(f, "kernel = {}", Text(self.kernel))?;
        if let Some(ramdisk) = self.ramdisk {
            writeln!(f, "ramdisk = {}", Text(ramdisk))?;
        }
        writeln!(f, "cmdline = {}", Text(self.command_line))?;
        writeln!(f, "memory = {}", self.memory_mib)?;
        // Xen's own estimate is too small to build a tiny guest.
        writeln!(f, "shadow_memory = {}", 4 + self.memory_mib / 128)?;
        let disks: Vec<_> = self.disks.iter().map(|d| Text(d).to_string()).collect();
        writeln!(f, "disk = [{}]", disks.join(", "))
    }
}

/// A disk specification. `target=` comes last, where it takes the rest as it is, commas too.
pub fn disk(target: &str, vdev: &str, read_only: bool, parameters: &[String]) -> String {
    let access = if read_only { "ro" } else { "rw" };
    let parameters: String = parameters.iter().map(|p| format!("{p},")).collect();
    // xl refuses a parameter that is given twice.
    let format = if parameters.contains("format=") {
        ""
    } else {
        "format=raw,"
    };
    format!("{format}vdev={vdev},access={access},{parameters}target={target}")
}

/// A string literal.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_char('"')?;
        for character in self.0.chars() {
            match character {
                '"' | '\\' => write!(f, "\\{character}")?,
                '\n' => f.write_str("\\n")?,
                '\r' => f.write_str("\\r")?,
                _ => f.write_char(character)?,
            }
        }
        f.write_char('"')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_end_its_literal() {
        let literal = Text("a\"\nkernel = 'b\\").to_string();
        assert_eq!(literal, r#""a\"\nkernel = 'b\\""#);
    }
}
