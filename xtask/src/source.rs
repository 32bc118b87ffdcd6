//! Where a crate takes Quod from: each function returns the keys of its Cargo dependency.

use std::path::Path;
use std::{env, fs};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The Quod that this tool was built from.
pub fn own() -> String {
    let installed = || {
        let root = env::current_exe().ok()?.parent()?.parent()?.to_owned();
        installed_from_git(&fs::read_to_string(root.join(".crates.toml")).ok()?)
    };
    installed()
        .or_else(|| checkout(Path::new(env!("CARGO_MANIFEST_DIR")).parent()?))
        .unwrap_or_else(|| format!("version = \"{VERSION}\""))
}

/// The head of a git repository.
pub fn git(url: &str) -> String {
    format!("git = {}", toml_string(url))
}

/// The checkout in `folder`, if there is one.
pub fn checkout(folder: &Path) -> Option<String> {
    let kernel = fs::canonicalize(folder.join("kernel")).ok()?;
    let source = format!("path = {}", toml_string(kernel.to_str()?));
    kernel.join("Cargo.toml").exists().then_some(source)
}

/// Reads the record that `cargo install` keeps, whose keys are `NAME VERSION (git+URL#COMMIT)`.
fn installed_from_git(record: &str) -> Option<String> {
    let (_, rest) = record.split_once(&format!("\"quod-xtask {VERSION} (git+"))?;
    let (url, commit) = rest.split_once(")\"")?.0.rsplit_once('#')?;
    let repository = git(url.split('?').next()?);
    Some(format!("{repository}, rev = \"{commit}\""))
}

/// A JSON string is a TOML string too.
pub fn toml_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tool_from_git_pins_its_own_commit() {
        let record = format!("[v1]\n\"quod-xtask {VERSION} (git+file:///q?tag=v1#abc)\" = []");
        let source = installed_from_git(&record).unwrap();
        assert_eq!(source, r#"git = "file:///q", rev = "abc""#);
    }
}
