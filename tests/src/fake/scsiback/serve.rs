//! Taking requests off the ring, checking them and carrying them out.

use std::rc::Rc;

use quod_runtime::PAGE_SIZE;

use super::{ABORT, COMMAND, RESET, Request, Response, Ring, Scsiback, Target, Verdict};
use crate::fake::Mapping;

const DIRECT_SEGMENTS: usize = 26;
const TO_DEVICE: u8 = 1;
const NO_DATA: u8 = 3;
const NO_CONNECT: i32 = 1 << 16;
const FAILED: i32 = 7 << 16;
const MANAGEMENT_DONE: i32 = 0x2002;
const MANAGEMENT_FAILED: i32 = 0x2003;

/// A mapped page, and the offset and length of the data in it.
type Segment = (Mapping, usize, usize);

fn word(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes([bytes[offset], bytes[offset + 1]])
}

impl Scsiback {
    pub(super) async fn serve(self: Rc<Self>, ring: Rc<Ring>) {
        while !ring.stopped.get() {
            while let Some(slot) = ring.shared.take() {
                self.accept(&ring, &slot);
            }
            if !ring.shared.arm() {
                ring.channel.wait().await;
            }
        }
    }

    fn accept(self: &Rc<Self>, ring: &Rc<Ring>, slot: &[u8]) {
        let segments = self.map_data(slot);
        let request = Request {
            id: word(slot, 0),
            action: slot[2],
            place: [22, 24, 26].map(|offset| word(slot, offset)),
            cdb: slot[4..20]
                .get(..slot[3].into())
                .unwrap_or_default()
                .to_vec(),
            writes: slot[30] == TO_DEVICE,
            listed: slot[31] & 0x80 != 0,
            length: segments.iter().flatten().map(|segment| segment.2).sum(),
        };
        self.requests.borrow_mut().push(request.clone());
        let target = self.served.borrow().get(&request.place).cloned();
        let result = match (target, request.action, segments) {
            (None, ..) => NO_CONNECT,
            (Some(target), COMMAND, Ok(segments)) if request.cdb.len() >= 6 => {
                let verdict = self.judge.borrow_mut()(&request);
                if let Verdict::Hold = verdict {
                    self.held
                        .borrow_mut()
                        .insert(request.id, (request.place, false));
                }
                self.unanswered.update(|count| count + 1);
                let run = self
                    .clone()
                    .run(ring.clone(), target, request, segments, verdict);
                return self.bus.host().spawn(run);
            }
            (Some(_), ABORT, _) => match self.held.borrow_mut().get_mut(&word(slot, 28)) {
                Some((_, aborted)) => {
                    *aborted = true;
                    MANAGEMENT_DONE
                }
                None => MANAGEMENT_FAILED,
            },
            (Some(target), RESET, _) => {
                for (place, aborted) in self.held.borrow_mut().values_mut() {
                    *aborted |= *place == request.place;
                }
                target.raise_attention(0x29, 0x03);
                MANAGEMENT_DONE
            }
            (_, _, segments) => {
                let what = segments.err().unwrap_or("a bad action or command length");
                self.violations
                    .borrow_mut()
                    .push(format!("{what}: {request:?}"));
                FAILED
            }
        };
        self.answer(ring, request.id, Response::status(result));
    }

    fn map_data(&self, slot: &[u8]) -> Result<Vec<Segment>, &'static str> {
        let (direction, count) = (slot[30], usize::from(slot[31] & 0x7f));
        if count > DIRECT_SEGMENTS
            || !(TO_DEVICE..=NO_DATA).contains(&direction)
            || (count == 0) != (direction == NO_DATA)
        {
            return Err("a bad direction or segment count");
        }
        let mut descriptors = slot[32..][..count * 8].to_vec();
        if slot[31] & 0x80 != 0 {
            descriptors = gather(&self.map_segments(&descriptors, false)?);
            if !descriptors.len().is_multiple_of(8)
                || descriptors.len() / 8 > self.sg_grant.unwrap_or(0)
            {
                return Err("a bad list of segments");
            }
        }
        self.map_segments(&descriptors, direction != TO_DEVICE)
    }

    fn map_segments(
        &self,
        descriptors: &[u8],
        writable: bool,
    ) -> Result<Vec<Segment>, &'static str> {
        let map = |descriptor: &[u8]| {
            let grant = u32::from(word(descriptor, 0)) | u32::from(word(descriptor, 2)) << 16;
            let (offset, length) = (
                usize::from(word(descriptor, 4)),
                usize::from(word(descriptor, 6)),
            );
            if offset + length > PAGE_SIZE {
                return Err("a segment runs past its page");
            }
            Ok((
                self.bus.map(grant, writable).ok_or("a bad grant")?,
                offset,
                length,
            ))
        };
        descriptors.chunks(8).map(map).collect()
    }

    async fn run(
        self: Rc<Self>,
        ring: Rc<Ring>,
        target: Rc<Target>,
        request: Request,
        segments: Vec<Segment>,
        verdict: Verdict,
    ) {
        match verdict {
            Verdict::Serve(delay) => self.bus.host().runtime.sleep(delay).await,
            Verdict::Hold => {
                self.changed
                    .wait_until(|| !self.held.borrow().contains_key(&request.id))
                    .await
            }
            _ => {}
        }
        let reply = match verdict {
            Verdict::Answer(response) => Err(response),
            Verdict::Reply(data) => Ok(Some(data)),
            _ => target.execute(&request.cdb, request.length, || gather(&segments)),
        };
        let response = match reply {
            Ok(Some(data)) if !request.writes => Response {
                residual: scatter(&segments, &data) as u32,
                ..Response::default()
            },
            Ok(_) => Response::default(),
            Err(response) => response,
        };
        drop(segments);
        self.answer(&ring, request.id, response);
        self.unanswered.update(|count| count - 1);
        self.changed.notify();
    }

    fn answer(&self, ring: &Ring, id: u16, response: Response) {
        for response in self.forger.borrow_mut()(Response { id, ..response }) {
            ring.shared.put(&response.encode());
        }
        if ring.shared.publish() {
            ring.channel.notify();
        }
    }
}

fn gather(segments: &[Segment]) -> Vec<u8> {
    let mut data = Vec::new();
    for (page, offset, length) in segments {
        let start = data.len();
        data.resize(start + length, 0);
        page.read(*offset, &mut data[start..]);
    }
    data
}

/// Returns how many bytes of the segments are left over.
fn scatter(segments: &[Segment], mut data: &[u8]) -> usize {
    let mut left_over = 0;
    for (page, offset, length) in segments {
        let (part, rest) = data.split_at(data.len().min(*length));
        if !part.is_empty() {
            page.write(*offset, part);
        }
        left_over += length - part.len();
        data = rest;
    }
    left_over
}
