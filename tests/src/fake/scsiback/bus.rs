//! The backend's side of the handshake and of reconfiguration.

use std::rc::Rc;

use quod_xen::State;

use super::{Ring, Scsiback};

impl Scsiback {
    pub(super) async fn follow_frontend(self: Rc<Self>) {
        if let Some(segments) = self.sg_grant {
            self.bus.write("feature-sg-grant", segments);
        }
        self.bus.set_state(State::InitWait);
        // Like Linux's, it writes a state only if that differs from the last that it wrote itself.
        let (mut own, mut frontend) = (State::InitWait, State::Initialising);
        loop {
            frontend = self.bus.frontend_leaves(frontend).await;
            let next = self.react(frontend).await.unwrap_or(own);
            if std::mem::replace(&mut own, next) != next {
                self.bus.set_state(next);
            }
        }
    }

    async fn react(self: &Rc<Self>, frontend: State) -> Option<State> {
        match frontend {
            State::Initialised if self.ring().is_none() => {
                let Some(ring) = Ring::map(&self.bus).map(Rc::new) else {
                    return Some(State::Closing);
                };
                self.ring.replace(Some(ring.clone()));
                self.bus.host().spawn(self.clone().serve(ring));
                self.take_up_changes();
                Some(State::Connected)
            }
            State::Reconfiguring => {
                self.take_up_changes();
                Some(State::Reconfigured)
            }
            State::Connected => {
                self.move_units(State::Initialised, State::Connected);
                Some(State::Connected)
            }
            State::Closing | State::Unknown => {
                self.changed.wait_until(|| self.unanswered.get() == 0).await;
                self.ring.take().inspect(|ring| ring.stop());
                Some(State::Closing)
            }
            State::Closed => Some(State::Closed),
            _ => None,
        }
    }

    fn take_up_changes(&self) {
        for (name, (place, target)) in self.listed.borrow().iter() {
            match self.bus.read::<u32>(&format!("{name}/state")) {
                Some(state) if state == State::Initialising as u32 => {
                    self.served.borrow_mut().insert(*place, target.clone());
                }
                Some(state) if state == State::Closing as u32 => {
                    self.served.borrow_mut().remove(place);
                }
                _ => {}
            }
        }
        self.move_units(State::Initialising, State::Initialised);
        self.move_units(State::Closing, State::Closed);
    }

    fn move_units(&self, from: State, to: State) {
        for key in self
            .listed
            .borrow()
            .keys()
            .map(|name| format!("{name}/state"))
        {
            if self.bus.read(&key) == Some(from as u32) {
                self.bus.write(&key, to as u32);
            }
        }
    }
}
