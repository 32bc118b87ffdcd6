//! Byte streams between an appliance and a program in dom0.

use alloc::format;
use core::future::poll_fn;
use core::task::{Context, Poll};
#[cfg(not(panic = "abort"))]
use std::{
    io::{Read as _, Write as _},
    os::unix::net::UnixStream,
};

use embedded_io_async::{ErrorType, Read, Write};
use quod_xen::{DomainId, Vchan, Xen};

use crate::StreamError;

/// The sockets that a test has given its machine, by the names of their streams.
#[cfg(not(panic = "abort"))]
pub type Sockets = core::cell::RefCell<alloc::vec::Vec<(alloc::string::String, UnixStream)>>;

/// A byte stream to a program in dom0, from [`System::stream`](crate::System::stream).
///
/// It implements [`Read`] and [`Write`], and so does a reference to it, so that one task can read
/// while another writes. Dropping a read or a write loses no bytes. Neither end can close just one
/// direction, and a save or a migration ends the stream.
///
/// Dropping it closes it at once, and the other end may discard what it has yet to read.
/// [`close`](Self::close) waits for that first.
#[derive(Debug)]
pub struct Stream(Transport);

#[derive(Debug)]
enum Transport {
    Vchan(Vchan),
    #[cfg(not(panic = "abort"))]
    Socket(UnixStream),
}

/// Where streams come from. This is an enum and not a trait object, so that the linker can drop the
/// stream code from a kernel that opens none.
pub enum Listener<'a> {
    Xen(&'a Xen),
    #[cfg(not(panic = "abort"))]
    Test(&'a Sockets),
}

impl Listener<'_> {
    pub async fn accept(self, name: &str) -> crate::Result<Stream> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if name.is_empty() || !name.bytes().all(is_plain) {
            return Err(
                format!("a stream's name has letters, digits, - and _: not {name:?}").into(),
            );
        }
        Ok(Stream(match self {
            Self::Xen(xen) => {
                let path = format!("data/vchan/{name}");
                Transport::Vchan(Vchan::accept(xen, DomainId(0), &path).await?)
            }
            #[cfg(not(panic = "abort"))]
            Self::Test(sockets) => {
                let mut sockets = sockets.borrow_mut();
                let index = sockets.iter().position(|(given, _)| given == name);
                let index = index.ok_or(format!("the test gave its machine no stream {name}"))?;
                Transport::Socket(sockets.remove(index).1)
            }
        }))
    }
}

impl Stream {
    /// Takes what has arrived, as far as it fits. 0 means that the other end has closed the stream.
    pub fn poll_read(
        &self,
        context: &mut Context<'_>,
        into: &mut [u8],
    ) -> Poll<Result<usize, StreamError>> {
        match &self.0 {
            Transport::Vchan(vchan) => vchan.poll_read(context, into),
            #[cfg(not(panic = "abort"))]
            Transport::Socket(socket) => Poll::Ready(Ok((&*socket).read(into).unwrap_or(0))),
        }
    }

    /// Sends as much of `bytes` as there is room for.
    pub fn poll_write(
        &self,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<Result<usize, StreamError>> {
        match &self.0 {
            Transport::Vchan(vchan) => vchan.poll_write(context, bytes),
            #[cfg(not(panic = "abort"))]
            Transport::Socket(socket) => {
                Poll::Ready((&*socket).write(bytes).or(Err(StreamError::Closed)))
            }
        }
    }

    /// Waits until the other end has read all that was written, and closes the stream.
    pub async fn close(mut self) -> Result<(), StreamError> {
        self.flush().await
    }
}

impl ErrorType for &Stream {
    type Error = StreamError;
}

impl Read for &Stream {
    async fn read(&mut self, into: &mut [u8]) -> Result<usize, StreamError> {
        poll_fn(|context| self.poll_read(context, into)).await
    }
}

impl Write for &Stream {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, StreamError> {
        poll_fn(|context| self.poll_write(context, bytes)).await
    }

    /// Waits until the other end has read all that was written. Writes are not buffered, so the
    /// data is delivered even without a flush.
    async fn flush(&mut self) -> Result<(), StreamError> {
        match &self.0 {
            Transport::Vchan(vchan) => poll_fn(|context| vchan.poll_drain(context)).await,
            #[cfg(not(panic = "abort"))]
            Transport::Socket(_) => Ok(()),
        }
    }
}

impl ErrorType for Stream {
    type Error = StreamError;
}

impl Read for Stream {
    async fn read(&mut self, into: &mut [u8]) -> Result<usize, StreamError> {
        (&*self).read(into).await
    }
}

impl Write for Stream {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, StreamError> {
        (&*self).write(bytes).await
    }

    async fn flush(&mut self) -> Result<(), StreamError> {
        (&*self).flush().await
    }
}
