//! The block backend on xenbus.

use std::rc::Rc;

use quod_xen::State;

use super::personality::NETBSD;
use super::request::SLOT_SIZE;
use super::{Blkback, Queue, RingScheme};
use crate::fake::BackRing;

impl Blkback {
    pub(super) async fn follow_frontend(self: Rc<Self>) {
        self.unpaused().await;
        self.publish_limits();
        if self.personality.kind == NETBSD {
            return self.serve_one_connection().await;
        }
        let mut frontend = State::Initialising;
        loop {
            self.bus.frontend_leaves(frontend).await;
            self.unpaused().await;
            frontend = self.bus.frontend_state();
            match (frontend, self.bus.state()) {
                (State::Initialising, State::Closed) => self.publish_limits(),
                (State::Initialised | State::Connected, State::Connected) => {}
                // A detach has begun, which the frontend has yet to notice.
                (State::Connected, State::Closing) => {}
                (State::Initialised | State::Connected, _) => self.connect(),
                (State::Closing, _) => self.bus.set_state(State::Closing),
                (State::Closed | State::Unknown, _) => self.close(),
                _ => {}
            }
        }
    }

    /// NetBSD's way: `Connected` from the start, and gone for good once the frontend has closed.
    async fn serve_one_connection(self: Rc<Self>) {
        self.bus.set_state(State::Connected);
        let mut frontend = State::Initialising;
        loop {
            self.bus.frontend_leaves(frontend).await;
            self.unpaused().await;
            frontend = self.bus.frontend_state();
            match frontend {
                State::Initialised | State::Connected if self.queues().is_empty() => self.connect(),
                State::Closing => {
                    self.disconnect();
                    self.bus.set_state(State::Closing);
                }
                State::Closed => return self.close(),
                _ => {}
            }
        }
    }

    /// Lets go of the rings and goes to `Closed`. Requests in flight keep their pages mapped.
    pub fn close(&self) {
        self.disconnect();
        self.bus.set_state(State::Closed);
    }

    /// Lets go of the rings without a word.
    pub fn disconnect(&self) {
        for queue in self.queues.take() {
            queue.closed.set(true);
            queue.channel.interrupt();
        }
    }

    /// Changes the device's size, and says so by writing `Connected` again.
    pub fn resize(&self, size: u64) {
        self.medium.resize(size);
        self.bus.write("sectors", size / self.personality.unit());
        self.bus.set_state(State::Connected);
    }

    fn publish_limits(&self) {
        let (bus, personality) = (&self.bus, &self.personality);
        match personality.ring {
            RingScheme::Single => {}
            RingScheme::Order(order) => bus.write("max-ring-page-order", order),
            RingScheme::Count(count) => bus.write("max-ring-pages", count),
        }
        if let Some(queues) = personality.max_queues {
            bus.write("multi-queue-max-queues", queues);
        }
        if let Some(segments) = personality.max_indirect {
            bus.write("feature-max-indirect-segments", segments);
        }
        if personality.early_properties {
            self.publish_properties();
        }
        bus.set_state(if personality.skips_init_wait {
            State::Initialised
        } else {
            State::InitWait
        });
    }

    fn publish_properties(&self) {
        let (bus, personality) = (&self.bus, &self.personality);
        let features = [
            ("feature-flush-cache", personality.flush),
            ("feature-barrier", personality.barrier),
            ("feature-persistent", personality.persistent.is_some()),
            ("feature-discard", personality.discard.is_some()),
        ];
        features
            .iter()
            .filter(|(_, offered)| *offered)
            .for_each(|(key, _)| bus.write(key, 1));
        if personality.kind == "vbd" && personality.flush && !personality.barrier {
            bus.write("feature-barrier", 0);
        }
        if let Some(discard) = personality.discard {
            bus.write("discard-granularity", discard.granularity);
            bus.write("discard-alignment", discard.alignment);
            bus.write("discard-secure", u8::from(discard.secure));
        }
        if let Some(size) = personality.physical_sector_size {
            bus.write("physical-sector-size", size);
        }
        bus.write("sector-size", personality.sector_size);
        bus.write("sectors", self.medium.size() / personality.unit());
        bus.write("info", personality.info);
    }

    fn connect(self: &Rc<Self>) {
        self.disconnect();
        if !self.is_qemu() && self.in_flight.get() > 0 {
            // blkback takes no new rings while it has I/O for the old ones.
            return self.bus.set_state(State::Closing);
        }
        match self.map_queues() {
            Ok(queues) => {
                for queue in &queues {
                    self.bus.host().spawn(queue.clone().serve(self.clone()));
                }
                self.queues.replace(queues);
                self.publish_properties();
                self.bus.set_state(State::Connected);
            }
            Err(violation) => {
                self.violations.borrow_mut().push(violation);
                self.bus.set_state(State::Closing);
            }
        }
    }

    fn map_queues(&self) -> Result<Vec<Rc<Queue>>, String> {
        let (bus, personality) = (&self.bus, &self.personality);
        if bus.read_frontend::<String>("protocol").as_deref() != Some("x86_64-abi") {
            return Err("no protocol".into());
        }
        if personality.segment_unit() > 512
            && bus.read_frontend("feature-large-sector-size") != Some(1)
        {
            return Err("no agreement to large sectors".into());
        }
        let count = bus.read_frontend("multi-queue-num-queues").unwrap_or(1);
        if !(1..=personality.max_queues.unwrap_or(1)).contains(&count) {
            return Err(format!("{count} queues"));
        }
        let ring_keys = self.ring_keys()?;
        let persistent = bus.read_frontend("feature-persistent") == Some(1);
        let map_queue = |index| {
            let directory = if count == 1 {
                String::new()
            } else {
                format!("queue-{index}/")
            };
            let number = |key: &str| bus.read_frontend(&format!("{directory}{key}"));
            let page = |key: &String| {
                number(key)
                    .and_then(|page| bus.map(page, true))
                    .ok_or(format!("a bad {key}"))
            };
            let channel = number("event-channel").and_then(|port| bus.bind(port));
            Ok(Rc::new(Queue {
                ring: BackRing::new(
                    ring_keys.iter().map(page).collect::<Result<_, _>>()?,
                    SLOT_SIZE,
                ),
                channel: channel.ok_or("a bad event-channel")?,
                index,
                persistent: personality.persistent.filter(|_| persistent),
                mapped: Default::default(),
                closed: Default::default(),
            }))
        };
        (0..count as usize).map(map_queue).collect()
    }

    /// A size key calls for numbered references even when it says one page.
    fn ring_keys(&self) -> Result<Vec<String>, String> {
        let order = self.bus.read_frontend::<u32>("ring-page-order");
        let count = self.bus.read_frontend::<u32>("num-ring-pages");
        let pages = match (self.personality.ring, order, count) {
            (RingScheme::Single | RingScheme::Order(_), None, _)
            | (RingScheme::Count(_), _, None) => {
                return Ok(vec!["ring-ref".into()]);
            }
            (RingScheme::Order(most), Some(order), _) if order <= most => 1 << order,
            (RingScheme::Count(most), _, Some(count))
                if count <= most && count.is_power_of_two() =>
            {
                count
            }
            _ => return Err(format!("a ring of order {order:?} or {count:?} pages")),
        };
        Ok((0..pages).map(|page| format!("ring-ref{page}")).collect())
    }
}
