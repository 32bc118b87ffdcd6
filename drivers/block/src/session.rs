//! A first-in first-out session with a disk: messages go in, and responses come out.
//!
//! The rules are those of Fuchsia's block FIFO. A message names its buffer by id and carries a
//! number of the client's choosing, which its response echoes. Reads and writes may be gathered
//! into one of [`GROUPS`] groups, which answers once for them all.
//!
//! ```
//! use quod_block::runtime::Runtime;
//! use quod_block::session::{Command, Message};
//! use quod_block::{Error, Extent, RamDisk, Sector};
//!
//! let runtime = Runtime::simulated();
//! let disk = RamDisk::create(&runtime, 512, 64)?;
//! runtime.run(async {
//!     let mut session = disk.open_session()?;
//!     let buffer = session.attach(&disk.buffer(1024).await?)?;
//!     let write = |start, buffer_block| Command::Write {
//!         extent: Extent::new(Sector(start), 1),
//!         buffer,
//!         buffer_block,
//!     };
//!     session.send(Message::new(1, write(10, 0)).in_group(3)).await;
//!     session.send(Message::new(2, write(20, 1)).ending_group(3)).await;
//!
//!     let response = session.receive().await.unwrap();
//!     assert_eq!((response.id, response.group, response.count), (2, Some(3), 2));
//!     response.result
//! })?;
//! # Ok::<(), Error>(())
//! ```

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::pin::Pin;
use core::task::{Context, Poll};

use crate::disk::Holder;
use crate::{Buffer, BufferId, Completion, Disk, Error, Extent, Flags, Request, Result};

/// The number of groups; their ids start at 0.
pub const GROUPS: u16 = 8;
/// The most messages that the disk works on at once.
const DEPTH: usize = 256;

/// What a [`Message`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Reads blocks into an attached buffer.
    Read {
        /// The blocks of the disk.
        extent: Extent,
        /// The buffer.
        buffer: BufferId,
        /// Where the data starts in the buffer, in blocks.
        buffer_block: u64,
    },
    /// Writes blocks from an attached buffer.
    Write {
        /// The blocks of the disk.
        extent: Extent,
        /// The buffer.
        buffer: BufferId,
        /// Where the data starts in the buffer, in blocks.
        buffer_block: u64,
    },
    /// See [`Request::trim`].
    Trim(Extent),
    /// See [`Request::flush`].
    Flush,
    /// Detaches a buffer. Messages already sent keep it until they complete.
    Detach(BufferId),
}

/// A command on its way into a [`Session`].
#[derive(Clone, Copy, Debug)]
#[must_use = "a message does nothing until it is sent"]
pub struct Message {
    id: u32,
    command: Command,
    flags: Flags,
    group: Option<u16>,
    wants_response: bool,
}

impl Message {
    /// A message with a response of its own. Ids need not be unique.
    pub fn new(id: u32, command: Command) -> Self {
        Self {
            id,
            command,
            flags: Flags::empty(),
            group: None,
            wants_response: true,
        }
    }

    /// Adds `flags`.
    pub fn with(mut self, flags: Flags) -> Self {
        self.flags |= flags;
        self
    }

    /// Makes it a member of `group` other than the last. It then gets no response, even when it
    /// is dropped because the group does not exist or still owes one.
    pub fn in_group(self, group: u16) -> Self {
        Self {
            wants_response: false,
            ..self.ending_group(group)
        }
    }

    /// Makes it the last member of `group`, whose response then speaks for all. Anything but a
    /// read or a write must also be the only member.
    pub fn ending_group(self, group: u16) -> Self {
        Self {
            group: Some(group),
            wants_response: true,
            ..self
        }
    }
}

/// The answer to a message, or to a group.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The id of the message, or of the group's last one.
    pub id: u32,
    /// The group that the message named.
    pub group: Option<u16>,
    /// How many messages this answers.
    pub count: u32,
    /// Success, or the first failure. Either way the disk has let go of the messages' buffers.
    pub result: Result,
}

/// One use of a group, from its first message until the client has received its response.
#[derive(Default)]
struct Group {
    count: u32,
    running: usize,
    failure: Option<Error>,
    last_id: Option<u32>,
}

/// A disk's one session, from [`Disk::open_session`].
///
/// Dropping it detaches its buffers and discards its responses; what was sent still runs, and
/// only then can the disk open another. [`close`](Self::close) waits for that.
pub struct Session {
    disk: Disk,
    buffers: Vec<BufferId>,
    groups: [Group; GROUPS as usize],
    running: Vec<(Message, Completion)>,
    /// Each with the group that receiving it frees.
    responses: VecDeque<(Response, Option<u16>)>,
}

quod_runtime::debug_by_name!(Session);

impl Disk {
    /// Starts a session, unless one is open.
    pub fn open_session(&self) -> Result<Session> {
        if self.0.in_session.replace(true) {
            return Err(Error::SessionOpen);
        }
        Ok(Session {
            disk: self.clone(),
            buffers: Vec::new(),
            groups: Default::default(),
            running: Vec::new(),
            responses: VecDeque::new(),
        })
    }
}

impl Session {
    /// Gives `buffer` an id for this session's messages.
    pub fn attach(&mut self, buffer: &Buffer) -> Result<BufferId> {
        let id = self.disk.attach_for(Holder::Session, buffer)?;
        self.buffers.push(id);
        Ok(id)
    }

    /// Queues `message`, first waiting for room if 256 are running. Every failure arrives as a
    /// response. If the future is dropped, the message was not sent.
    pub async fn send(&mut self, message: Message) {
        if self.running.len() >= DEPTH {
            self.wait_until(|session| session.running.len() < DEPTH)
                .await;
        }
        if let Some(id) = message.group {
            let Some(group) = self.groups.get_mut(usize::from(id)) else {
                return self.answer(&message, Err(Error::UnknownGroup(id)));
            };
            if group.last_id.is_some() {
                return self.answer(&message, Err(Error::GroupBusy(id)));
            }
            group.count = group.count.saturating_add(1);
            group.running += 1;
            group.last_id = message.wants_response.then_some(message.id);
            let alone = group.count == 1 && message.wants_response;
            if !alone
                && !matches!(
                    message.command,
                    Command::Read { .. } | Command::Write { .. }
                )
            {
                return self.finish(&message, Err(Error::NotGroupable));
            }
        }
        match self.start(&message) {
            Ok(Some(completion)) => self.running.push((message, completion)),
            outcome => self.finish(&message, outcome.map(drop)),
        }
    }

    /// The next response, or `None` if none is owed. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Option<Response> {
        if self.responses.is_empty() {
            self.wait_until(|session| !session.responses.is_empty() || session.running.is_empty())
                .await;
        }
        let (response, frees) = self.responses.pop_front()?;
        if let Some(group) = frees {
            self.groups[usize::from(group)] = Group::default();
        }
        Some(response)
    }

    /// Ends the session once all that was sent has completed, so that another can open at once.
    pub async fn close(mut self) {
        self.wait_until(|session| session.running.is_empty()).await;
    }

    fn start(&mut self, message: &Message) -> Result<Option<Completion>> {
        let request = match message.command {
            Command::Read {
                extent,
                buffer,
                buffer_block,
            } => {
                let (buffer, offset) = self.locate(buffer, buffer_block)?;
                Request::read(extent.start, extent.blocks, &buffer, offset)
            }
            Command::Write {
                extent,
                buffer,
                buffer_block,
            } => {
                let (buffer, offset) = self.locate(buffer, buffer_block)?;
                Request::write(extent.start, extent.blocks, &buffer, offset)
            }
            Command::Trim(extent) => Request::trim(extent.start, extent.blocks),
            Command::Flush => Request::flush(),
            Command::Detach(id) => {
                let position = self.position(id)?;
                self.buffers.swap_remove(position);
                return self.disk.detach_for(Holder::Session, id).map(|()| None);
            }
        };
        Ok(Some(self.disk.queue(request.with(message.flags))))
    }

    fn position(&self, id: BufferId) -> Result<usize> {
        let position = self.buffers.iter().position(|own| *own == id);
        position.ok_or(Error::UnknownBuffer(id.get()))
    }

    fn locate(&self, id: BufferId, block: u64) -> Result<(Buffer, usize)> {
        self.position(id)?;
        let offset = usize::try_from(self.disk.info().bytes(block)).unwrap_or(usize::MAX);
        Ok((self.disk.attached(id)?, offset))
    }

    /// Answers one message on its own, if it is owed an answer.
    fn answer(&mut self, message: &Message, result: Result) {
        if message.wants_response {
            let (id, group) = (message.id, message.group);
            self.responses.push_back((
                Response {
                    id,
                    group,
                    count: 1,
                    result,
                },
                None,
            ));
        }
    }

    /// Records the outcome of a message that was accepted.
    fn finish(&mut self, message: &Message, result: Result) {
        let Some(id) = message.group else {
            return self.answer(message, result);
        };
        let group = &mut self.groups[usize::from(id)];
        group.running -= 1;
        group.failure = group.failure.take().or(result.err());
        if let (0, Some(last_id)) = (group.running, group.last_id) {
            let response = Response {
                id: last_id,
                group: Some(id),
                count: group.count,
                result: group.failure.take().map_or(Ok(()), Err),
            };
            self.responses.push_back((response, Some(id)));
        }
    }

    fn collect(&mut self, context: &mut Context<'_>) {
        let mut running = core::mem::take(&mut self.running);
        running.retain_mut(|(message, completion)| {
            let outcome = Pin::new(completion).poll(context);
            outcome
                .map(|result| self.finish(message, result))
                .is_pending()
        });
        self.running = running;
    }

    async fn wait_until(&mut self, condition: fn(&Self) -> bool) {
        poll_fn(|context| {
            self.collect(context);
            if condition(self) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for id in self.buffers.drain(..) {
            // Nobody else can have detached it.
            _ = self.disk.detach_for(Holder::Session, id);
        }
        if self.running.is_empty() {
            return self.disk.0.in_session.set(false);
        }
        let (disk, running) = (self.disk.clone(), core::mem::take(&mut self.running));
        self.disk.runtime().spawn_boxed(Box::pin(async move {
            for (_, completion) in running {
                _ = completion.await;
            }
            disk.0.in_session.set(false);
        }));
    }
}
