//! Linux's devices for mapping another domain's pages, and for event channels.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};

use anyhow::{Context, Result};
use quod_block::runtime::{PAGE_SIZE, Pages};
use quod_xen::DomainId;

use crate::xl::system::{device, ioctl};

const GNTDEV_MAP_GRANT_REF: u32 = request(b'G', 0, 24);
const EVTCHN_BIND_INTERDOMAIN: u32 = request(b'E', 1, 8);
const EVTCHN_NOTIFY: u32 = request(b'E', 4, 4);

/// Linux's `_IOC`, with no direction.
const fn request(family: u8, number: u32, size: u32) -> u32 {
    size << 16 | (family as u32) << 8 | number
}

/// Pages that a guest has granted. They stay valid even when its domain is destroyed.
pub struct Mapping(Pages);

impl Mapping {
    /// Maps `references`, of which there is at least one. Unless `writable`, never write the pages.
    pub fn new(domain: DomainId, references: &[u32], writable: bool) -> Result<Self> {
        let gntdev = device("/dev/xen/gntdev").context("is the module xen-gntdev loaded?")?;
        // The count, the offset that comes back, and then each page's domain and reference.
        let mut request = vec![references.len() as u64, 0];
        let page = |&reference| u64::from(reference) << 32 | u64::from(domain.0);
        request.extend(references.iter().map(page));
        // SAFETY: that is the layout of `struct ioctl_gntdev_map_grant_ref`.
        unsafe { ioctl(&gntdev, GNTDEV_MAP_GRANT_REF, request.as_mut_ptr()) }?;

        let access = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        let (bytes, offset) = (references.len() * PAGE_SIZE, request[1].cast_signed());
        let (shared, fd) = (libc::MAP_SHARED, gntdev.as_raw_fd());
        // SAFETY: the kernel chooses the address, so nothing of ours is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, shared, fd, offset) };
        let start = NonNull::new(start).filter(|start| start.as_ptr() != libc::MAP_FAILED);
        let start = (start.ok_or_else(io::Error::last_os_error)).context("cannot map its pages")?;
        // SAFETY: the pages are mapped until `drop`, and are reached only through this.
        let pages = unsafe { Pages::from_raw(start.cast(), references.len()) };
        Ok(Self(pages))
    }
}

impl Deref for Mapping {
    type Target = Pages;

    fn deref(&self) -> &Pages {
        &self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is what `new` mapped, and nothing can borrow it any more.
        unsafe { libc::munmap(self.0.as_ptr().as_ptr().cast(), self.0.size()) };
    }
}

/// Our end of an event channel. It is readable when an event has come.
pub struct EventChannel {
    device: File,
    port: u32,
}

impl EventChannel {
    pub fn bind(domain: DomainId, remote_port: u32) -> Result<Self> {
        let device = device("/dev/xen/evtchn").context("is the module xen-evtchn loaded?")?;
        let mut remote = [domain.0.into(), remote_port];
        // SAFETY: this request takes a domain and a port, of 32 bits each.
        let port = unsafe { ioctl(&device, EVTCHN_BIND_INTERDOMAIN, &raw mut remote) };
        let port = port.context("cannot bind its event channel")?;
        Ok(Self { device, port })
    }

    pub fn notify(&self) -> Result<()> {
        let mut port = self.port;
        // SAFETY: this request takes a port.
        unsafe { ioctl(&self.device, EVTCHN_NOTIFY, &raw mut port) }?;
        Ok(())
    }

    /// Takes the event that has come, and lets the next one through.
    pub fn acknowledge(&self) -> Result<()> {
        let mut port = [0; 4];
        (&self.device).read_exact(&mut port)?;
        Ok((&self.device).write_all(&port)?)
    }
}

impl AsFd for EventChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
