//! The files that boot a Debian tree: hypervisor, kernel, modules and root disk.

use std::fs;
use std::io::{Seek, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Suite, Tree, cache};
use crate::process::capture;

/// Goes up whenever this file would make something different from the same tree.
const RECIPE: u32 = 2;

/// What it takes to mount the root disk and to reach the agent. Some kernels have some built in.
const ROOT_MODULES: [&str; 5] = [
    "virtio_pci",
    "virtio_blk",
    "virtio_console",
    "crc32c_generic",
    "ext4",
];

/// What every host's Xen is told. Its guards against speculation only cost time under emulation.
pub const XEN_OPTIONS: &str = "console=com1 loglvl=warning guest_loglvl=warning bootscrub=off \
    spec-ctrl=no xpti=no pv-l1tf=no";
/// What every host's Linux is told.
pub const LINUX_OPTIONS: &str = "quiet panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests";

/// A bootable Debian system in the user's cache.
pub struct System {
    folder: PathBuf,
    tree: Tree,
}

impl System {
    /// The system of `suite`, made if it is not in the cache.
    pub fn get(suite: Suite) -> Result<Self> {
        let (tools, tree) = (Tree::tools()?, Tree::get(suite)?);
        let name = tree.root().file_name().unwrap_or_default().display();
        let folder = cache::entry(
            &format!("{name}-system{RECIPE}"),
            "Making the lab's root disk, once",
            |folder| make(&tools, &tree, suite, folder),
        )?;
        Ok(Self { folder, tree })
    }

    /// The tree that it was made from.
    pub(super) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// The path of `xen`, `linux`, `root.img`, `busybox`, `xen-blkfront.ko` or `modules`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// The modules `names` and those that they need, unpacked, in the order of loading.
    pub fn modules(&self, names: &[&str]) -> Result<Vec<Vec<u8>>> {
        let tools = Tree::tools()?;
        let release = fs::read_dir(self.tree.root().join("lib/modules"))?.next();
        let folder = release.context("the tree has no kernel")??.path();
        // Only the root disk has depmod's list. Each line is a module, then what must precede it.
        let list = folder.strip_prefix(self.tree.root())?.join("modules.dep");
        let mut debugfs = tools.tool("debugfs")?;
        debugfs.arg("-R").arg(format!("cat /{}", list.display()));
        let list = String::from_utf8(capture(debugfs.arg(self.file("root.img")))?)?;
        let mut files = Vec::new();
        for name in names {
            let mut lines = list.lines().filter_map(|line| line.split_once(':'));
            let (file, needs) = lines
                .find(|(file, _)| file.contains(&format!("/{name}.ko")))
                .with_context(|| format!("the kernel has no module {name}"))?;
            for file in needs.split_whitespace().rev().chain([file]) {
                if !files.contains(&file) {
                    files.push(file);
                }
            }
        }
        let unpack = |file| decompress(&tools, &fs::read(folder.join(file))?);
        files.into_iter().map(unpack).collect()
    }
}

fn make(tools: &Tree, tree: &Tree, suite: Suite, folder: &Path) -> Result<()> {
    let root = folder.join("root");
    capture(tools.tool("cp")?.arg("-al").arg(tree.root()).arg(&root))?;
    configure(&root)?;

    let release = fs::read_dir(root.join("lib/modules"))?.next();
    let release = release.context("the tree has no kernel")??.file_name();
    let release = release.to_string_lossy();
    capture(tools.tool("depmod")?.arg("-b").arg(&root).arg(&*release))?;
    fs::create_dir(folder.join("modules"))?;
    let early = modules(tools, &root, &release, &ROOT_MODULES)?;
    for (order, module) in early.iter().enumerate() {
        let name = module.file_prefix().unwrap_or_default().display();
        let copy = folder.join(format!("modules/{order:02}-{name}.ko"));
        fs::write(copy, decompress(tools, &fs::read(module)?)?)?;
    }
    let blkfront = modules(tools, &root, &release, &["xen-blkfront"])?.pop();
    let blkfront = blkfront.context("the kernel has no blkfront module")?;
    fs::write(
        folder.join("xen-blkfront.ko"),
        decompress(tools, &fs::read(blkfront)?)?,
    )?;
    fs::copy(root.join("bin/busybox"), folder.join("busybox"))?;

    // Both kernels are unpacked here, since that takes many seconds under emulation.
    let xen = fs::read(root.join(format!("boot/xen-{}-amd64.gz", suite.xen())))?;
    fs::write(folder.join("xen"), decompress(tools, &xen)?)?;
    let linux = fs::read(root.join(format!("boot/vmlinuz-{release}")))?;
    let linux = bzimage_payload(&linux).context("the kernel is not a bzImage")?;
    fs::write(folder.join("linux"), decompress(tools, linux)?)?;
    fs::hard_link(folder.join("linux"), root.join("boot/linux"))?;

    let mut mke2fs = tools.tool("mke2fs")?;
    mke2fs.args(["-q", "-t", "ext4", "-O", "^has_journal", "-d"]);
    capture(mke2fs.arg(&root).arg(folder.join("root.img")).arg("2G"))?;
    Ok(fs::remove_dir_all(root)?)
}

/// Does what the packages' install scripts would have done.
fn configure(root: &Path) -> Result<()> {
    for folder in ["dev", "proc", "run", "sys", "tmp"] {
        fs::create_dir_all(root.join(folder))?;
    }
    for (link, target) in [
        ("usr/bin/awk", "mawk"),
        ("usr/bin/logger", "/bin/busybox"),
        ("var/lock", "/run/lock"),
        ("var/run", "/run"),
    ] {
        let _ = fs::remove_dir_all(root.join(link));
        symlink(target, root.join(link))?;
    }
    // Unpacked by an ordinary user, these would be set-user-id to that user.
    for program in ["bin/mount", "bin/umount"] {
        fs::remove_file(root.join(program))?;
        symlink("/bin/busybox", root.join(program))?;
    }
    Ok(())
}

/// The files of the modules `names` and of those they need, in the order of loading.
fn modules(tools: &Tree, root: &Path, release: &str, names: &[&str]) -> Result<Vec<PathBuf>> {
    let mut modprobe = tools.tool("modprobe")?;
    modprobe.args(["--config=/dev/null", "--show-depends", "-a", "-S", release]);
    let listing = String::from_utf8(capture(modprobe.arg("-d").arg(root).args(names))?)?;
    let mut paths = Vec::new();
    for path in listing.lines().filter_map(|l| l.strip_prefix("insmod ")) {
        if !paths.contains(&path.trim_end()) {
            paths.push(path.trim_end());
        }
    }
    Ok(paths.into_iter().map(PathBuf::from).collect())
}

/// The compressed ELF inside a bzImage, found as Linux's x86 boot protocol describes.
fn bzimage_payload(image: &[u8]) -> Option<&[u8]> {
    let field = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let setup = (usize::from(*image.get(0x1f1)?) + 1) * 512;
    let (offset, length) = (field(0x248)?, field(0x24c)?);
    // The last four bytes give the unpacked size and are no part of the stream.
    image.get(setup + offset..)?.get(..length.checked_sub(4)?)
}

fn decompress(tools: &Tree, bytes: &[u8]) -> Result<Vec<u8>> {
    let program = match bytes {
        [0x1f, 0x8b, ..] => "gzip",
        [0xfd, b'7', b'z', ..] => "xz",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
        _ => {
            ensure!(bytes.starts_with(b"\x7fELF"), "unknown kind of compression");
            return Ok(bytes.to_vec());
        }
    };
    let mut input = tempfile::tempfile()?;
    input.write_all(bytes)?;
    input.rewind()?;
    capture(tools.tool(program)?.arg("-dc").stdin(input))
}
