//! An open file.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::fmt;

use crate::engine::Node;
use crate::server::Client;
use crate::{Error, FileSystem, Result, memory};

const PURPOSE: &str = "file data in transit";

/// An open file. It has no position: every call gives an offset. Dropping it closes it, and neither
/// loses its changes nor makes them durable.
pub struct File {
    filesystem: FileSystem,
    node: Node,
}

impl File {
    pub(crate) fn new(filesystem: FileSystem, node: Node) -> Self {
        Self { filesystem, node }
    }

    /// Reads from `offset` and says how many bytes: fewer than `into` holds only at the end.
    pub async fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let mut chunk = memory::zeroes(into.len().min(self.chunk_bytes()) as u64, PURPOSE)?;
        let mut done = 0;
        for part in into.chunks_mut(self.chunk_bytes()) {
            chunk.truncate(part.len());
            chunk = self.read_chunk(offset + done as u64, chunk).await?;
            part[..chunk.len()].copy_from_slice(&chunk);
            done += chunk.len();
            if chunk.len() < part.len() {
                break;
            }
        }
        Ok(done)
    }

    /// Writes all of `bytes` at `offset`. A gap before them reads as zeroes. If it fails, or the
    /// future is dropped, only the start of them may have been written.
    pub async fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        if offset.checked_add(bytes.len() as u64).is_none() {
            return Err(Error::FileTooLarge);
        }
        let mut chunk = memory::reserve(bytes.len().min(self.chunk_bytes()) as u64, PURPOSE)?;
        let (node, mut at) = (self.node, offset);
        for part in bytes.chunks(self.chunk_bytes()) {
            chunk.clear();
            chunk.extend_from_slice(part);
            let written = self
                .client()
                .call(move |volume| volume.write(node, at, &chunk).map(|()| chunk));
            chunk = written.await?;
            at += part.len() as u64;
        }
        Ok(())
    }

    /// Copies up to `len` bytes at `offset` in `source`, which may be on another filesystem, to the
    /// same offset here, and says how many there were. It copies memory half as often as reading and
    /// writing would, and long runs of zeroes at the end of this file become holes.
    ///
    /// If it fails, or the future is dropped, only the start may have been copied.
    pub async fn copy_from(&self, source: &Self, offset: u64, len: u64) -> Result<u64> {
        let mut chunk = memory::zeroes(len.min(self.chunk_bytes() as u64), PURPOSE)?;
        let (node, mut done) = (self.node, 0);
        while done < len {
            let at = offset + done;
            chunk.truncate(usize::try_from(len - done).unwrap_or(usize::MAX));
            chunk = source.read_chunk(at, chunk).await?;
            if chunk.is_empty() {
                break;
            }
            let written = self.client().call(move |volume| {
                if chunk.iter().all(|&byte| byte == 0) && at >= volume.len(node)? {
                    volume.set_len(node, at + chunk.len() as u64)?;
                } else {
                    volume.write(node, at, &chunk)?;
                }
                Ok(chunk)
            });
            chunk = written.await?;
            done += chunk.len() as u64;
        }
        Ok(done)
    }

    /// Its length in bytes.
    pub async fn len(&self) -> Result<u64> {
        let node = self.node;
        self.client().call(move |volume| volume.len(node)).await
    }

    /// Whether its length is zero.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self.len().await? == 0)
    }

    /// Cuts it short, or extends it with zeroes.
    pub async fn set_len(&self, len: u64) -> Result<()> {
        let node = self.node;
        (self.client().call(move |volume| volume.set_len(node, len))).await
    }

    /// Makes its content, length and name durable, along with the filesystem's other changes.
    pub async fn sync(&self) -> Result<()> {
        self.filesystem.sync().await
    }

    /// Whether both are one file, under whatever names they were opened.
    pub fn is_same_file(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.filesystem.0, &other.filesystem.0) && self.node == other.node
    }

    /// Fills `chunk`, and cuts it to what was read.
    fn read_chunk(&self, offset: u64, mut chunk: Vec<u8>) -> impl Future<Output = Result<Vec<u8>>> {
        let node = self.node;
        self.client().call(move |volume| {
            let len = volume.read(node, offset, &mut chunk)?;
            chunk.truncate(len);
            Ok(chunk)
        })
    }

    fn client(&self) -> &Client {
        &self.filesystem.0.client
    }

    fn chunk_bytes(&self) -> usize {
        self.filesystem.0.chunk_bytes
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let node = self.node;
        (self.client()).post(Box::new(move |volume| volume.close(node)));
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}
