//! The client's end of a vchan, joined to a socket. The guest is the server.

mod devices;
mod rings;

use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use quod_xen::DomainId;
use quod_xen::abi::{VCHAN_NOTIFY_READ, VCHAN_NOTIFY_WRITE};
use rustix::event::{PollFd, PollFlags};

use self::devices::{EventChannel, Mapping};
use self::rings::{Layout, Rings};
use super::system::poll;

/// The most that is copied at once. A socket takes about three of these.
const CHUNK: usize = 64 << 10;

/// What a guest has put in xenstore.
pub struct Offer {
    pub domain: DomainId,
    pub ring_ref: u32,
    pub port: u32,
}

/// Copies both ways, until the socket or the stream is closed, or `gone` becomes readable. All that
/// the guest wrote until then is passed on.
pub fn relay(offer: Offer, socket: &UnixStream, gone: BorrowedFd<'_>) -> Result<()> {
    let control = Mapping::new(offer.domain, &[offer.ring_ref], true)?;
    let layout = Layout::read(&control)?;
    let outgoing = Mapping::new(offer.domain, &layout.outgoing, true)?;
    let incoming = Mapping::new(offer.domain, &layout.incoming, false)?;
    let channel = EventChannel::bind(offer.domain, offer.port)?;
    socket.set_nonblocking(true)?;

    let mut rings = Rings::connect(&control, &outgoing, &incoming);
    channel.notify()?;
    let copied = copy(&mut rings, &channel, socket, gone);
    rings.close();
    copied.and(channel.notify())
}

fn copy(
    rings: &mut Rings<'_>,
    channel: &EventChannel,
    mut socket: &UnixStream,
    gone: BorrowedFd<'_>,
) -> Result<()> {
    let mut buffer = vec![0; CHUNK];
    let (mut has_input, mut is_gone, mut is_armed) = (true, false, false);
    loop {
        // This comes first, because the guest may write its last bytes at any time before it goes.
        let is_closed = is_gone || rings.server_has_closed();
        let (arrived, room) = (rings.arrived()?.min(CHUNK), rings.room()?.min(CHUNK));
        if is_closed && arrived == 0 {
            return Ok(());
        }
        let (can_read, can_write) = (has_input && room > 0 && !is_closed, arrived > 0);
        let mut done = 0;
        if can_write {
            rings.peek(&mut buffer[..arrived]);
            match socket.write(&buffer[..arrived]) {
                Ok(count) => {
                    rings.consume(count);
                    done |= VCHAN_NOTIFY_READ;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => return Ok(()),
            }
        }
        if can_read {
            match socket.read(&mut buffer[..room]) {
                Ok(count @ 1..) => {
                    rings.write(&buffer[..count]);
                    done |= VCHAN_NOTIFY_WRITE;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // A vchan cannot be closed in one direction, so the guest is not told.
                Ok(0) | Err(_) => has_input = false,
            }
        }
        if rings.take_request(done) {
            channel.notify()?;
        }
        if done != 0 {
            is_armed = false;
            continue;
        }
        if !is_armed {
            // The guest may have acted just before it could see the request, so look once more.
            rings.request_event(match room {
                0 => VCHAN_NOTIFY_WRITE | VCHAN_NOTIFY_READ,
                _ => VCHAN_NOTIFY_WRITE,
            });
            is_armed = true;
            continue;
        }

        let mut wanted = PollFlags::empty();
        wanted.set(PollFlags::IN, can_read && has_input);
        wanted.set(PollFlags::OUT, can_write);
        // A socket that has hung up always polls as ready. It is not polled while it may hold input
        // for which the ring has no room, or this loop would spin.
        let hears_socket = !wanted.is_empty() || !has_input;
        let (events, end) = (
            channel.as_fd(),
            if is_gone { channel.as_fd() } else { gone },
        );
        let mut files = [
            PollFd::from_borrowed_fd(events, PollFlags::IN),
            PollFd::from_borrowed_fd(end, PollFlags::IN),
            PollFd::new(&socket, wanted),
        ];
        poll(&mut files[..if hears_socket { 3 } else { 2 }], None)?;
        let [event, end, socket] = files.map(|file| file.revents());
        if !has_input && socket.contains(PollFlags::HUP) {
            return Ok(());
        }
        if !event.is_empty() {
            channel.acknowledge()?;
        }
        is_gone |= !end.is_empty();
        is_armed = false;
    }
}
