//! The handle that drivers share, and its life across a suspend.

use alloc::rc::Rc;

use quod_runtime::Runtime;

use crate::{DomainId, Error, Events, Grants, Hypervisor, Peer, Store};

/// How a suspend ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resumed {
    /// The guest runs on in the same domain, and its grants, ports and backends are still there.
    Cancelled,
    /// The guest was restored or migrated, and every connection must be made again.
    NewDomain,
}

/// This domain's Xen services. Clones share them.
#[derive(Clone)]
pub struct Xen(Rc<Services>);

struct Services {
    runtime: Runtime,
    hypervisor: Rc<dyn Hypervisor>,
    grants: Grants,
    events: Events,
    store: Store,
}

impl Xen {
    /// Connects to xenstore, which a task on `runtime` serves from then on. Make only one.
    pub fn new(runtime: &Runtime, hypervisor: Rc<dyn Hypervisor>) -> Result<Self, Error> {
        Ok(Self(Rc::new(Services {
            runtime: runtime.clone(),
            hypervisor: hypervisor.clone(),
            grants: Grants::new(runtime, hypervisor.clone()),
            events: Events::new(hypervisor.clone()),
            store: Store::new(runtime, hypervisor)?,
        })))
    }

    /// The executor and its clock.
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    /// The grant table.
    pub fn grants(&self) -> &Grants {
        &self.0.grants
    }

    /// The event channels.
    pub fn events(&self) -> &Events {
        &self.0.events
    }

    /// The pages that `domain` grants to this one.
    pub fn peer(&self, domain: DomainId) -> Peer {
        Peer::new(self.0.hypervisor.clone(), domain)
    }

    /// The xenstore client.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// Lets open xenstore requests and transactions finish, and holds new ones until
    /// [`resume`](Self::resume). Call it last before the suspend hypercall.
    ///
    /// If it fails or is dropped, xenstore carries on as before.
    pub async fn suspend(&self) -> Result<(), Error> {
        self.0.store.suspend().await
    }

    /// Carries on after the suspend hypercall.
    ///
    /// In a new domain every watch is registered again and fires, and each [`Grant`](crate::Grant)
    /// and [`EventChannel`](crate::EventChannel) of the old one does nothing until it is dropped.
    pub fn resume(&self, how: Resumed) -> Result<(), Error> {
        if how == Resumed::NewDomain {
            self.0.grants.enter_new_domain();
            self.0.events.enter_new_domain();
            self.0.store.enter_new_domain()?;
        }
        self.0.store.resume();
        Ok(())
    }
}
