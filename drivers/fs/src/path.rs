//! Following paths and symbolic links.

use alloc::rc::Rc;
use alloc::vec::Vec;

use quod_fs_driver::{Error, FileType, MAX_PATH, Metadata, Node, Place, Result};

use crate::mount::{Locked, Open, Trail};

/// How many symbolic links one path may lead through, as on Linux.
const MAX_LINKS: usize = 40;

/// A path from the root, or a name in a directory that is open. Work on a tree uses the second
/// form, so its depth is not limited by the length of a path, and a symbolic link cannot redirect
/// it.
#[derive(Clone)]
pub struct Location {
    start: Option<Rc<Open>>,
    path: Vec<u8>,
}

impl Location {
    pub fn new(path: &[u8]) -> Result<Self> {
        if path.len() > MAX_PATH {
            Err(Error::PathTooLong)
        } else if !path.starts_with(b"/") {
            Err(Error::InvalidPath("a path must start with /"))
        } else if path.contains(&0) {
            Err(Error::InvalidPath("a path cannot hold a NUL"))
        } else {
            Ok(Self {
                start: None,
                path: path.into(),
            })
        }
    }

    /// Whether it is a path that a caller gave. Only such a path may use an alias, such as a FAT
    /// short name: work on a tree goes by stored names.
    pub fn is_from_root(&self) -> bool {
        self.start.is_none()
    }

    pub fn within(directory: &Rc<Open>, name: &[u8]) -> Self {
        Self {
            start: Some(directory.clone()),
            path: name.into(),
        }
    }
}

/// Adds `name` to the end of `path`.
pub fn push_name(path: &mut Vec<u8>, name: &[u8]) {
    if !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

/// Where a path led.
pub struct Resolved {
    /// The directories on the way, from the start down to the one that holds the last name, each
    /// with the length of `canonical` up to it.
    ancestors: Vec<(Node, usize)>,
    /// The path without links, `.` and `..`. It is empty for the root.
    pub canonical: Vec<u8>,
    /// False if the path ended in the root, `.` or `..`.
    ends_in_name: bool,
    pub found: Option<(Node, Metadata)>,
    /// The path ended in a slash, so it may only name a directory.
    pub names_directory: bool,
}

impl Resolved {
    pub fn place(&self) -> Result<Place<'_>> {
        match self.ancestors.last() {
            Some((directory, len)) if self.ends_in_name => Ok(Place {
                directory,
                name: &self.canonical[len + 1..],
            }),
            _ => Err(Error::InvalidPath("the path must end in a name")),
        }
    }

    pub fn existing(&self) -> Result<&(Node, Metadata)> {
        self.found.as_ref().ok_or(Error::NotFound)
    }

    /// Whether the path leads through `directory`.
    pub fn is_within(&self, directory: &Node) -> bool {
        self.ancestors
            .iter()
            .any(|(node, _)| node.id == directory.id)
    }
}

impl Location {
    /// Finds the deepest directory that this path shares with the previously resolved one, and
    /// returns its index in `trail`. This path must have a further name after it.
    fn shortcut(&self, trail: &Trail) -> Option<usize> {
        trail.ancestors.iter().rposition(|&(_, len)| {
            let rest = self.path.strip_prefix(&trail.canonical[..=len]);
            rest.is_some_and(|rest| rest.first().is_some_and(|&byte| byte != b'/'))
        })
    }
}

/// How far [`follow_path`] goes with a path's last name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LastName {
    /// It is not looked up.
    Skip,
    LookUp,
    /// If it is a symbolic link, that is followed.
    Follow,
}

impl LastName {
    fn new(follow: bool) -> Self {
        if follow { Self::Follow } else { Self::LookUp }
    }
}

/// Walks to `location`. Only its last name may be missing, and a link there is followed if `follow`.
pub fn resolve<'a>(
    driver: &'a Locked<'_>,
    location: &'a Location,
    follow: bool,
) -> impl Future<Output = Result<Resolved>> {
    follow_path(driver, location, LastName::new(follow), true)
}

/// [`resolve`] for a call that may create the last name. That name does not match an alias, such as
/// a FAT short name.
pub fn resolve_target<'a>(
    driver: &'a Locked<'_>,
    location: &'a Location,
    follow: bool,
) -> impl Future<Output = Result<Resolved>> {
    follow_path(driver, location, LastName::new(follow), false)
}

/// Walks to the directory that holds the last name of `location`, and does not look that name up.
pub fn resolve_parent<'a>(
    driver: &'a Locked<'_>,
    location: &'a Location,
) -> impl Future<Output = Result<Resolved>> {
    follow_path(driver, location, LastName::Skip, false)
}

async fn follow_path(
    driver: &Locked<'_>,
    location: &Location,
    last: LastName,
    ends_in_alias: bool,
) -> Result<Resolved> {
    let mut walked = Resolved {
        ancestors: Vec::new(),
        canonical: Vec::with_capacity(location.path.len() + 1),
        ends_in_name: false,
        found: None,
        names_directory: true,
    };
    let mut trail = driver.mount.trail.take();
    let mut directory = match (&location.start, location.shortcut(&trail)) {
        (Some(open), _) => open.node()?.clone(),
        (None, Some(depth)) => {
            let (directory, len) = trail.ancestors[depth].clone();
            walked.ancestors = Vec::with_capacity(depth + 1);
            (walked.ancestors).extend_from_slice(&trail.ancestors[..depth]);
            walked.canonical.extend_from_slice(&trail.canonical[..len]);
            directory
        }
        (None, None) => driver.root(),
    };
    // What is left of the path, once a link has put its target in front of that.
    let mut rewritten;
    let (mut rest, mut links) = (&location.path[walked.canonical.len()..], 0);
    while let Some(start) = rest.iter().position(|&byte| byte != b'/') {
        let tail = &rest[start..];
        let (name, after) = tail.split_at(tail.iter().take_while(|&&byte| byte != b'/').count());
        rest = after;
        if name == b".."
            && let Some((parent, len)) = walked.ancestors.pop()
        {
            directory = parent;
            walked.canonical.truncate(len);
        }
        if matches!(name, b"." | b"..") {
            continue;
        }
        let is_last = after.iter().all(|&byte| byte == b'/');
        let mut found = None;
        if !is_last || last != LastName::Skip {
            let place = Place {
                directory: &directory,
                name,
            };
            found = driver.lookup(place).await?;
            if found.is_none() && location.is_from_root() && (ends_in_alias || !is_last) {
                found = driver.lookup_alias(place).await?;
            }
        }
        let follow = last == LastName::Follow;
        match found
            .as_ref()
            .map(|(node, metadata)| (node, metadata.file_type))
        {
            Some((link, FileType::Symlink)) if follow || !is_last => {
                links += 1;
                let mut target = driver.read_link(link).await?;
                if links > MAX_LINKS {
                    return Err(Error::LinkLoop);
                } else if target.len() + after.len() > MAX_PATH {
                    return Err(Error::PathTooLong);
                } else if target.starts_with(b"/") {
                    directory = driver.root();
                    walked.ancestors.clear();
                    walked.canonical.clear();
                }
                target.extend_from_slice(after);
                rewritten = target;
                rest = &rewritten;
                continue;
            }
            Some((_, kind)) if kind != FileType::Directory && !after.is_empty() => {
                return Err(Error::NotADirectory);
            }
            _ => {}
        }
        walked.ancestors.push((directory, walked.canonical.len()));
        push_name(&mut walked.canonical, name);
        if is_last {
            (walked.ends_in_name, walked.names_directory) = (true, !after.is_empty());
            walked.found = found;
            if location.start.is_none() {
                trail.ancestors.clone_from(&walked.ancestors);
                trail.canonical.clone_from(&walked.canonical);
                driver.mount.trail.set(trail);
            }
            return Ok(walked);
        }
        directory = found.ok_or(Error::NotFound)?.0;
    }
    let metadata = driver.metadata(&directory).await?;
    walked.found = Some((directory, metadata));
    Ok(walked)
}

/// What is at `location`, which must exist.
pub async fn find(
    driver: &Locked<'_>,
    location: &Location,
    follow: bool,
) -> Result<(Node, Metadata)> {
    resolve(driver, location, follow)
        .await?
        .found
        .ok_or(Error::NotFound)
}
