//! The FIFO session and its groups.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use quod_block::session::{Command, GROUPS, Message, Response, Session};
use quod_block::{BufferId, Error, Extent, Flags, Sector};

use crate::manual::{Manual, is_injected};

struct Client {
    session: Session,
    buffers: [BufferId; 3],
    manual: Manual,
}

impl Client {
    fn new() -> Self {
        let manual = Manual::new();
        let mut session = manual.disk.open_session().unwrap();
        let buffers = [(); 3].map(|()| session.attach(&manual.buffer).unwrap());
        Self {
            session,
            buffers,
            manual,
        }
    }

    /// A write of the one block that has the message's id for its number.
    fn write(&self, id: u32, buffer: usize) -> Message {
        let (extent, buffer) = (Extent::new(Sector(id.into()), 1), self.buffers[buffer - 1]);
        Message::new(
            id,
            Command::Write {
                extent,
                buffer,
                buffer_block: 0,
            },
        )
    }

    fn read(&self, id: u32, buffer: usize) -> Message {
        let (extent, buffer) = (Extent::new(Sector(id.into()), 1), self.buffers[buffer - 1]);
        Message::new(
            id,
            Command::Read {
                extent,
                buffer,
                buffer_block: 0,
            },
        )
    }

    fn send(&mut self, message: Message) {
        self.manual.runtime.run(self.session.send(message));
    }

    fn try_receive(&mut self) -> Option<Response> {
        match pin!(self.session.receive()).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(response) => response,
            Poll::Pending => None,
        }
    }

    /// Lets the device finish, and gives each response's id, group and count.
    fn successes(&mut self) -> Vec<(u32, Option<u16>, u32)> {
        while let Some(call) = self.manual.held().pop() {
            self.manual.complete(&call);
        }
        let summary = |response: Response| {
            response.result.unwrap();
            (response.id, response.group, response.count)
        };
        std::iter::from_fn(|| self.try_receive())
            .map(summary)
            .collect()
    }

    #[track_caller]
    fn refusal(&mut self, message: Message) -> Error {
        self.send(message);
        self.try_receive().expect("a response").result.unwrap_err()
    }
}

#[test]
fn the_specifications_worked_example() {
    let mut client = Client::new();
    client.send(client.write(1, 1).in_group(1));
    client.send(client.write(2, 2).in_group(1));
    client.send(client.write(0, 3).ending_group(2));
    assert_eq!(client.successes(), [(0, Some(2), 1)]);
    client.send(client.read(3, 1).ending_group(1));
    assert_eq!(client.successes(), [(3, Some(1), 3)]);
    client.send(client.write(4, 1).in_group(3));
    client.send(client.read(5, 1));
    assert_eq!(client.successes(), [(5, None, 1)]);
    client.send(client.read(6, 1).ending_group(3));
    assert_eq!(client.successes(), [(6, Some(3), 2)]);
}

#[test]
fn a_group_answers_once_with_its_first_failure_when_all_are_back() {
    let mut client = Client::new();
    client.send(client.write(1, 1).in_group(0));
    client.send(client.write(2, 1).in_group(0));
    client.send(client.write(3, 1).ending_group(0));
    client.manual.complete("write 3+1");
    client.manual.fail("write 1+1");
    assert!(client.try_receive().is_none());
    client.manual.complete("write 2+1");
    let response = client.try_receive().unwrap();
    assert_eq!((response.id, response.count), (3, 3));
    assert!(is_injected(&response.result));

    client.send(client.write(4, 1).ending_group(0));
    assert_eq!(client.successes(), [(4, Some(0), 1)]);
}

#[test]
fn a_group_takes_nothing_until_its_response_is_received() {
    let mut client = Client::new();
    client.send(client.write(1, 1).ending_group(5));
    client.send(client.write(2, 1).in_group(5));
    assert!(matches!(
        client.refusal(client.write(3, 1).ending_group(5)),
        Error::GroupBusy(5)
    ));
    assert_eq!(client.manual.held(), ["write 1+1"]);

    client.manual.complete("write 1+1");
    client.send(client.write(4, 1).in_group(5));
    assert_eq!(client.successes(), [(1, Some(5), 1)]);
    assert_eq!(client.manual.disk.stats().write.count, 1);
}

#[test]
fn there_are_eight_groups() {
    let mut client = Client::new();
    for group in 0..GROUPS {
        client.send(client.write(group.into(), 1).ending_group(group));
    }
    client.send(client.write(8, 1).in_group(8));
    assert!(matches!(
        client.refusal(client.write(9, 1).ending_group(8)),
        Error::UnknownGroup(8)
    ));
    assert_eq!(client.manual.held().len(), 8);
    assert_eq!(client.successes().len(), 8);
}

#[test]
fn only_reads_and_writes_share_a_group() {
    let mut client = Client::new();
    client.send(Message::new(1, Command::Flush).ending_group(0));
    assert_eq!(client.successes(), [(1, Some(0), 1)]);

    client.send(Message::new(2, Command::Flush).in_group(0));
    let second = Message::new(3, Command::Flush).ending_group(0);
    assert!(matches!(client.refusal(second), Error::NotGroupable));
    assert_eq!(client.manual.disk.stats().flush.count, 1);
}

#[test]
fn bad_messages_are_answered_with_their_error() {
    let mut client = Client::new();
    assert!(matches!(
        client.refusal(client.read(4096, 1)),
        Error::OutOfRange { .. }
    ));
    let (extent, buffer) = (Extent::new(Sector(0), 1), client.buffers[0]);
    for buffer_block in [4096, u64::MAX] {
        let read = Message::new(
            1,
            Command::Read {
                extent,
                buffer,
                buffer_block,
            },
        );
        assert!(matches!(client.refusal(read), Error::OutOfBuffer { .. }));
    }
    client.send(Message::new(2, Command::Detach(buffer)));
    assert_eq!(client.successes(), [(2, None, 1)]);
    assert!(matches!(
        client.refusal(client.read(3, 1)),
        Error::UnknownBuffer(_)
    ));
    assert_eq!(BufferId::new(0), None);
}

#[test]
fn barriers_hold_between_groups() {
    let mut client = Client::new();
    client.send(client.write(1, 1).in_group(0));
    client.send(
        client
            .write(2, 1)
            .with(Flags::BARRIER_BEFORE)
            .ending_group(1),
    );
    assert_eq!(client.manual.held(), ["write 1+1"]);
}

#[test]
fn a_dropped_session_cleans_up_once_its_messages_are_back() {
    let mut client = Client::new();
    client.send(client.write(1, 1).in_group(0));
    let Client {
        session,
        buffers,
        manual,
    } = client;
    assert!(manual.disk.detach(buffers[0]).is_err());
    drop(session);
    assert!(manual.disk.attached(buffers[0]).is_err());
    assert!(matches!(
        manual.disk.open_session(),
        Err(Error::SessionOpen)
    ));
    manual.complete("write 1+1");
    assert!(manual.buffer.is_unique());

    manual
        .runtime
        .run(manual.disk.open_session().unwrap().close());
    assert!(
        manual
            .runtime
            .run(manual.disk.open_session().unwrap().receive())
            .is_none()
    );
}
