//! The requests that are waiting, in flight or answered, and the rules for sending them.

use alloc::vec::Vec;
use core::mem;
use core::task::{Context, Poll, Waker};

use super::wire::Wire;
use crate::Error;
use crate::abi::{StoreHeader, XS_TRANSACTION_END, XS_TRANSACTION_START, XS_UNWATCH};

/// By default, the xenstore daemons allow a domain 20 outstanding requests and 10 transactions.
const MAX_IN_FLIGHT: usize = 20;
const MAX_TRANSACTIONS: usize = 8;

/// The type and body of a reply.
pub type Reply = (u32, Vec<u8>);

enum Stage {
    Waiting(Vec<u8>),
    Sent,
    Answered(Reply),
}

struct Request {
    id: u32,
    kind: u32,
    transaction: u32,
    stage: Stage,
    waker: Option<Waker>,
    /// Whether anyone will collect the reply.
    wanted: bool,
}

#[derive(Default)]
pub struct Exchange {
    /// In the order of submission, which is the order in which the daemon acts.
    requests: Vec<Request>,
    last_id: u32,
    in_flight: usize,
    /// Counted from the sending of the start to the reply to the end.
    transactions: usize,
    pub suspending: bool,
}

impl Exchange {
    pub fn submit(&mut self, kind: u32, transaction: u32, body: Vec<u8>, wanted: bool) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        let (id, stage) = (self.last_id, Stage::Waiting(body));
        self.requests.push(Request {
            id,
            kind,
            transaction,
            stage,
            waker: None,
            wanted,
        });
        id
    }

    /// Hands the wire every request that may go now.
    pub fn send(&mut self, wire: &mut Wire) {
        for request in &mut self.requests {
            let starts = request.kind == XS_TRANSACTION_START;
            // An open transaction may depend on any other request, so until the last one has
            // ended a suspend holds back only new transactions.
            let held = self.in_flight == MAX_IN_FLIGHT
                || (starts && self.transactions == MAX_TRANSACTIONS)
                || (self.suspending && (starts || self.transactions == 0));
            if !held && let Stage::Waiting(body) = &request.stage {
                let header = StoreHeader {
                    r#type: request.kind,
                    req_id: request.id,
                    tx_id: request.transaction,
                    len: body.len() as u32,
                };
                wire.queue(header, body);
                request.stage = Stage::Sent;
                self.in_flight += 1;
                self.transactions += usize::from(starts);
            }
        }
    }

    pub fn answer(&mut self, id: u32, reply: Reply) -> Result<(), Error> {
        let index = self
            .position(id)
            .filter(|&index| matches!(self.requests[index].stage, Stage::Sent))
            .ok_or(Error::StoreProtocol("a reply to no request"))?;
        let request = &mut self.requests[index];
        self.in_flight -= 1;
        let failed_start = request.kind == XS_TRANSACTION_START && opened(&reply).is_none();
        if failed_start || request.kind == XS_TRANSACTION_END {
            debug_assert!(self.transactions > 0, "a transaction ends that never began");
            self.transactions -= 1;
        }
        request.stage = Stage::Answered(reply);
        if !request.wanted {
            self.abandon(id);
        } else if let Some(waker) = request.waker.take() {
            waker.wake();
        }
        Ok(())
    }

    pub fn poll_reply(&mut self, id: u32, cx: &mut Context<'_>) -> Poll<Reply> {
        let index = self
            .position(id)
            .expect("a wanted request stays until it is collected");
        let request = &mut self.requests[index];
        let Stage::Answered(reply) = &mut request.stage else {
            request.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let reply = mem::take(reply);
        self.requests.remove(index);
        Poll::Ready(reply)
    }

    /// Gives up on a reply without leaving a transaction or a watch behind in the daemon.
    /// Returns true if that made a new request.
    pub fn abandon(&mut self, id: u32) -> bool {
        let Some(index) = self.position(id) else {
            return false;
        };
        let request = &mut self.requests[index];
        (request.wanted, request.waker) = (false, None);
        let orphan = match &request.stage {
            Stage::Sent => return false,
            Stage::Waiting(_) if matches!(request.kind, XS_TRANSACTION_END | XS_UNWATCH) => {
                return false;
            }
            Stage::Answered(reply) if request.kind == XS_TRANSACTION_START => opened(reply),
            Stage::Waiting(_) | Stage::Answered(_) => None,
        };
        self.requests.remove(index);
        orphan
            .map(|transaction| self.submit(XS_TRANSACTION_END, transaction, b"F\0".into(), false))
            .is_some()
    }

    pub fn is_quiet(&self) -> bool {
        self.in_flight == 0 && self.transactions == 0
    }

    pub fn wake_all(&mut self) {
        self.requests
            .iter_mut()
            .filter_map(|request| request.waker.take())
            .for_each(Waker::wake);
    }

    fn position(&self, id: u32) -> Option<usize> {
        self.requests.iter().position(|request| request.id == id)
    }
}

/// The transaction that a reply to `XS_TRANSACTION_START` opened.
fn opened((kind, body): &Reply) -> Option<u32> {
    (*kind == XS_TRANSACTION_START).then(|| transaction_id(body))?
}

pub fn transaction_id(body: &[u8]) -> Option<u32> {
    parse_id(body.strip_suffix(b"\0")?).filter(|&id| id != 0)
}

pub fn parse_id(digits: &[u8]) -> Option<u32> {
    str::from_utf8(digits).ok()?.parse().ok()
}
