//! Random operations, chosen blindly among few names so that they often collide or fail.
//! `operate.pl` does each as Linux's system calls do.

use std::fmt;

use quod_fs::{FileSystem, OpenOptions, Result, SetMetadata, Special, Timestamp};
use quod_tests::Rng;

use super::listing::hex;

const NAMES: [&[u8]; 7] = [
    b"a",
    b"b",
    b"c",
    b"d",
    b"gr\xc3\xbc\xc3\x9f",
    b"\xff\xfe",
    &[b'n'; 255],
];
const VERBS: [&str; 24] = [
    "write",
    "write",
    "write",
    "write",
    "write",
    "truncate",
    "truncate",
    "mkdir",
    "mkdir",
    "mkdir",
    "rmdir",
    "unlink",
    "rename",
    "rename",
    "symlink",
    "link",
    "mknod",
    "chmod",
    "chown",
    "utime",
    "setxattr",
    "removexattr",
    "fill",
    "thin",
];
/// How many names `fill` gives a directory, which takes several blocks of index.
const MANY: u64 = 150;

#[derive(Debug)]
pub struct Operation {
    verb: &'static str,
    path: Vec<u8>,
    /// A second path, a link's target or an attribute's name.
    other: Vec<u8>,
    numbers: [u64; 3],
}

pub fn random(seed: u64, count: usize) -> Vec<Operation> {
    let mut rng = Rng::with_seed(seed);
    Vec::from_iter((0..count).map(|_| Operation::random(&mut rng)))
}

/// The first two names are mostly directories, and the others mostly not.
fn random_path(rng: &mut Rng, for_directory: bool) -> Vec<u8> {
    let mut names = Vec::from_iter((0..rng.usize(..2)).map(|_| NAMES[rng.usize(..2)]));
    names.push(match rng.u8(..8) {
        0 => NAMES[rng.usize(..NAMES.len())],
        _ if for_directory => NAMES[rng.usize(..2)],
        _ => NAMES[rng.usize(2..NAMES.len())],
    });
    names.join(&b'/')
}

impl Operation {
    fn random(rng: &mut Rng) -> Self {
        let verb = VERBS[rng.usize(..VERBS.len())];
        let for_directory = matches!(verb, "mkdir" | "rmdir" | "fill" | "thin")
            || verb == "rename" && rng.u8(..4) == 0;
        let path = random_path(rng, for_directory);
        let other = match verb {
            "setxattr" | "removexattr" => {
                ["user.a", "trusted.b", "security.c"][rng.usize(..3)].into()
            }
            _ => random_path(rng, for_directory),
        };
        // The largest offsets need a triple indirect block where blocks have 1 KiB.
        let furthest = [100, 20_000, 400_000, 80_000_000][rng.usize(..4)];
        let longest = [60, 200, 5_000, 40_000][rng.usize(..4)];
        Self {
            verb,
            path,
            other,
            numbers: [rng.u64(..furthest), rng.u64(1..longest), rng.u32(..).into()],
        }
    }

    pub async fn apply(&self, files: &FileSystem) -> Result {
        let (path, second) = ([b"/", &*self.path].concat(), [b"/", &*self.other].concat());
        let [offset, length, random] = self.numbers;
        let pattern = [&(random as u32).to_be_bytes()[..], b"q"].concat();
        let bytes = |length| Vec::from_iter(pattern.iter().copied().cycle().take(length as usize));
        let one_of_many = |number| [&*path, format!("/{number:0>90}").as_bytes()].concat();
        let (create, changes) = (OpenOptions::new().create(true), SetMetadata::new());
        match self.verb {
            "write" => {
                let file = files.open_with(&path, create).await?;
                file.write_at(offset, &bytes(length)).await
            }
            "truncate" => {
                let file = files.open_with(&path, OpenOptions::new()).await?;
                file.set_len(offset).await
            }
            "mkdir" => files.create_dir(&path).await,
            "rmdir" => files.remove_dir(&path).await,
            "unlink" => files.remove_file(&path).await,
            "rename" => files.rename(&path, &second).await,
            "symlink" => files.symlink(&self.other, &path).await,
            "link" => files.hard_link(&path, &second).await,
            "mknod" => {
                let (major, minor) = (length as u32 % 4096, random as u32 % (1 << 20));
                (files.create_special(&path, Special::CharDevice { major, minor })).await
            }
            "chmod" => files.set_permissions(&path, random as u16 & 0o1777).await,
            "chown" => {
                let changes = changes.uid(random as u32 / 2).gid(length as u32);
                files.set_metadata(&path, changes).await
            }
            "utime" => {
                let time = Timestamp::new(300_000_000 - random as i64 / 2, 0);
                files.set_metadata(&path, changes.modified(time)).await
            }
            "setxattr" => (files.set_attribute(&path, &self.other, &bytes(length % 200))).await,
            "removexattr" => files.remove_attribute(&path, &self.other).await,
            "fill" => {
                let first = one_of_many(0);
                files.open_with(&first, create).await?;
                for number in 1..MANY {
                    // Some may be there from an earlier time.
                    _ = files.hard_link(&first, one_of_many(number)).await;
                }
                Ok(())
            }
            _ => {
                for number in (0..MANY).step_by(length as usize % 3 + 1) {
                    _ = files.remove_file(one_of_many(number)).await;
                }
                Ok(())
            }
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, other) = (hex(&self.path), hex(&self.other));
        let [offset, length, random] = self.numbers;
        write!(
            out,
            "{} {path} {other} {offset} {length} {random}",
            self.verb
        )
    }
}
