//! What a filesystem format implements.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;
use core::pin::Pin;

use quod_block::Access;

use crate::{
    Capability, Cursor, Entry, Error, Identity, Kind, Metadata, New, Node, Place, ReadOnly, Result,
    SetMetadata, Sink, Source, Space,
};

/// A call on a driver. Write one as `Box::pin(async move { .. })`.
pub type Call<'a, T = ()> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

/// Extended attributes, as whole names (such as `user.origin`) and values, in any order.
pub type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

/// A call whose outcome is already known.
pub fn ready<'a, T: 'a>(outcome: Result<T>) -> Call<'a, T> {
    Box::pin(core::future::ready(outcome))
}

/// A mounted volume of some format.
///
/// A format that is only read implements the methods that have no default, and those for whatever
/// else it [supports](Self::supports). The calls that change a volume refuse by default.
///
/// The caller has checked that each node has the type that a call needs, and never passes `.`, `..`
/// or a name with a slash, nor asks for a link, special file or attribute that is not supported.
/// Calls that take a [`Place`] come one at a time. Calls on a node may overlap them and each other,
/// and their futures may be dropped at any point.
pub trait Driver {
    /// Its format.
    fn kind(&self) -> Kind;

    /// Whether this volume can keep `what`.
    fn supports(&self, what: Capability) -> bool;

    /// Its label and UUID.
    fn identity(&self) -> Call<'_, Identity>;

    /// How large it is, and how much is free.
    fn space(&self) -> Call<'_, Space>;

    /// The root directory.
    fn root(&self) -> Node;

    /// What is at `place`, if anything.
    fn lookup<'a>(&'a self, place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>>;

    /// The facts about `node`.
    fn metadata<'a>(&'a self, node: &'a Node) -> Call<'a, Metadata>;

    /// The next few entries, without `.` and `..`. There are none only at the end.
    fn read_dir<'a>(&'a self, directory: &'a Node, cursor: &'a mut Cursor) -> Call<'a, Vec<Entry>>;

    /// Fills `sink` from `offset` on, and says with how many bytes: fewer only at the end of the file.
    fn read<'a>(&'a self, file: &'a Node, offset: u64, sink: Sink<'a>) -> Call<'a, usize>;

    /// Looks `place` up among the aliases that the format generates, such as FAT's `PROGRA~1`. A
    /// file can be read, removed or renamed by its alias, but a new file may take that name.
    fn lookup_alias<'a>(&'a self, _place: Place<'a>) -> Call<'a, Option<(Node, Metadata)>> {
        ready(Ok(None))
    }

    /// Where a symbolic link points.
    fn read_link<'a>(&'a self, _link: &'a Node) -> Call<'a, Vec<u8>> {
        ready(Err(Error::NotALink))
    }

    /// The extended attributes of `node`.
    fn attributes<'a>(&'a self, _node: &'a Node) -> Call<'a, Attributes> {
        ready(Ok(Vec::new()))
    }

    /// The first range of `file` from `offset` on that is not a hole. By default there are no holes.
    fn next_data<'a>(&'a self, file: &'a Node, offset: u64) -> Call<'a, Option<Range<u64>>> {
        Box::pin(async move {
            let rest = offset..self.metadata(file).await?.len;
            Ok((!rest.is_empty()).then_some(rest))
        })
    }

    /// The disk offset at which `range` of `file` can be read or overwritten directly, if the range
    /// is contiguous and can be looked up without waiting. The caller queues its own request before
    /// anything else runs. After a write, the driver must therefore flush the disk in the next
    /// sync, and before it gives the blocks to another file.
    fn locate(&self, _file: &Node, _range: Range<u64>, _access: Access) -> Option<u64> {
        None
    }

    /// The name by which `node` is stored, in a format that also finds it in another case.
    fn stored_name<'a>(&'a self, _node: &'a Node) -> Call<'a, Option<String>> {
        ready(Ok(None))
    }

    /// Why what it shows may be wrong, if it may. Whoever mounted it should pass this on.
    fn warning(&self) -> Option<&'static str> {
        None
    }

    /// Gives back the memory of what can be read again.
    fn shrink(&self) {}

    /// Why it takes no changes, if so. A format that can write overrides this and what follows.
    fn read_only(&self) -> Option<ReadOnly> {
        Some(ReadOnly::Format(self.kind()))
    }

    /// Makes something at `place`, or fails with [`Error::AlreadyExists`]. It belongs to root, and
    /// has the mode that a umask of 022 gives.
    fn create<'a>(&'a self, _place: Place<'a>, _new: New<'a>) -> Call<'a, Node> {
        refuse(self)
    }

    /// Gives `file`, which is not a directory, the further name `place`, which is vacant.
    fn link<'a>(&'a self, _place: Place<'a>, _file: &'a Node) -> Call<'a> {
        refuse(self)
    }

    /// Removes the name at `place`, or fails with [`Error::NotFound`] or [`Error::NotEmpty`].
    fn remove<'a>(&'a self, _place: Place<'a>) -> Call<'a> {
        refuse(self)
    }

    /// Moves what is at `from`, and replaces any file at `to`. Both may stand for the same file.
    fn rename<'a>(&'a self, _from: Place<'a>, _to: Place<'a>) -> Call<'a> {
        refuse(self)
    }

    /// Makes all of `changes`, or none.
    fn set_metadata<'a>(&'a self, _node: &'a Node, _changes: &'a SetMetadata) -> Call<'a> {
        refuse(self)
    }

    /// Copies to the regular file `to`, which is about to replace `from`, the user-settable flags
    /// that [`Metadata`] does not show, such as FAT's hidden bit. By default there are none.
    fn copy_flags<'a>(&'a self, _from: &'a Node, _to: &'a Node) -> Call<'a> {
        ready(Ok(()))
    }

    /// Sets an extended attribute, or without a `value` removes it.
    fn set_attribute<'a>(
        &'a self,
        _node: &'a Node,
        _name: &'a [u8],
        _value: Option<&'a [u8]>,
    ) -> Call<'a> {
        refuse(self)
    }

    /// Writes `source`, which is not empty, at `offset`. A gap before it reads as zeroes.
    fn write<'a>(&'a self, _file: &'a Node, _offset: u64, _source: Source<'a>) -> Call<'a> {
        refuse(self)
    }

    /// Cuts `file` short, or extends it with zeroes.
    fn set_len<'a>(&'a self, _file: &'a Node, _len: u64) -> Call<'a> {
        refuse(self)
    }

    /// Frees what it can of the blocks that lie wholly within `range` of `file`, which then read as
    /// zeroes. The length stays. By default it frees none.
    fn discard<'a>(&'a self, _file: &'a Node, _range: Range<u64>) -> Call<'a> {
        ready(Ok(()))
    }

    /// Makes every change durable.
    fn sync(&self) -> Call<'_> {
        ready(Ok(()))
    }

    /// Syncs, marks the volume as cleanly unmounted, and waits until the disk is idle.
    fn unmount(&self) -> Call<'_> {
        self.sync()
    }
}

fn refuse<'a, T: 'a>(driver: &(impl Driver + ?Sized)) -> Call<'a, T> {
    ready(Err(Error::ReadOnly(ReadOnly::Format(driver.kind()))))
}
