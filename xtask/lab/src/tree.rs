//! An unpacked Debian system: dom0's root, and the source of every outside tool.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;

use super::cache;
use super::mmdebstrap::Mmdebstrap;

const PACKAGES: &str = "base-files,bash,busybox-static,coreutils,dash,diffutils,findutils,grep,\
    gzip,kmod,libc-bin,mawk,mount,perl-base,sed,tar,util-linux,xz-utils,zstd,\
    linux-image-amd64,libxen-dev,qemu-system-x86,qemu-system-xen,qemu-utils,\
    acl,attr,dmsetup,dosfstools,e2fsprogs,exfatprogs,fdisk,fio,fuse3,gdb-minimal,gdisk,genext2fs,\
    dpkg,libarchive-tools,libvhdi-utils,lvm2,mtools,nbd-client,xfsprogs,xorriso";

/// A Debian release, which decides the versions of Xen and of dom0's Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Suite {
    /// Debian 13: Xen 4.20 and Linux 6.12
    Trixie,
    /// Debian 12: Xen 4.17 and Linux 6.1
    Bookworm,
}

impl Suite {
    /// The suite that `QUOD_SUITE` names, or else Debian 13.
    pub fn from_env() -> Result<Self> {
        match env::var("QUOD_SUITE") {
            Ok(name) if !name.is_empty() => Self::from_str(&name, true)
                .map_err(|_| anyhow!("QUOD_SUITE is {name:?}; it takes trixie or bookworm")),
            _ => Ok(Self::Trixie),
        }
    }

    /// Debian's code name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Trixie => "trixie",
            Self::Bookworm => "bookworm",
        }
    }

    /// The version of Xen that it ships.
    pub fn xen(self) -> &'static str {
        match self {
            Self::Trixie => "4.20",
            Self::Bookworm => "4.17",
        }
    }
}

/// A Debian system unpacked in the user's cache.
#[derive(Clone, Debug)]
pub struct Tree {
    root: PathBuf,
}

impl Tree {
    /// The tree whose programs run on this machine, whichever suite dom0 uses.
    pub fn tools() -> Result<Self> {
        Self::get(Suite::Trixie)
    }

    /// The tree of `suite`, fetched if it is not in the cache.
    pub fn get(suite: Suite) -> Result<Self> {
        let (name, xen) = (suite.name(), suite.xen());
        let packages = format!("{PACKAGES},xen-hypervisor-{xen}-amd64,xen-utils-{xen}");
        let root = cache::entry(
            &format!("{name}-{}", cache::fingerprint(&packages)),
            &format!("Fetching the lab, once: Debian {name} with Xen {xen} and QEMU"),
            |root| Mmdebstrap::get()?.extract(name, &packages, root),
        )?;
        Ok(Self { root })
    }

    /// A tree of other programs that run on this machine, kept apart since few need them.
    pub(super) fn of_packages(name: &str, packages: &str, what: &str) -> Result<Self> {
        let name = format!("{name}-{}", cache::fingerprint(packages));
        let root = cache::entry(&name, what, |root| {
            Mmdebstrap::get()?.extract(Suite::Trixie.name(), packages, root)
        })?;
        Ok(Self { root })
    }

    /// The folder that holds the system.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A command that runs the tree's program `name` here, with the tree's own libraries.
    pub fn tool(&self, name: &str) -> Result<Command> {
        let program = ["usr/bin", "usr/sbin"]
            .iter()
            .map(|folder| self.root.join(folder).join(name))
            .find(|path| path.is_file())
            .with_context(|| format!("{} has no program {name}", self.root.display()))?;
        let libraries = self.root.join("usr/lib/x86_64-linux-gnu");
        // Debian 12 keeps its C library apart from the others. In Debian 13 this is a link to them.
        let c_library = self.root.join("lib/x86_64-linux-gnu");
        let mut command = Command::new(c_library.join("ld-linux-x86-64.so.2"));
        command
            .arg("--library-path")
            .arg(env::join_paths([&libraries, &c_library])?)
            .args(["--argv0", name])
            .arg(program)
            .env_remove("LD_PRELOAD")
            .env("LC_ALL", "C.UTF-8")
            .env("LOCPATH", self.root.join("usr/lib/locale"))
            .env("GCONV_PATH", libraries.join("gconv"))
            .env("QEMU_MODULE_DIR", libraries.join("qemu"))
            .env("MKE2FS_CONFIG", self.root.join("etc/mke2fs.conf"));
        Ok(command)
    }
}
