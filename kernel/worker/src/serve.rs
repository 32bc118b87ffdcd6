//! Answering requests until the tool goes.

use alloc::{boxed::Box, rc::Rc, string::ToString};
use core::{pin::pin, time::Duration};

use futures_util::future::select;
use quod_runtime::Runtime;
use quod_storage::Storage;

use crate::{
    error::{Error, Result},
    host::Host,
    link::{Link, Sender},
    protocol::{Outbox, Reply, Request},
    worker::{Activity, Worker},
};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// Carries out the tool's requests on the disks of `storage`, until the stream ends or holds an
/// invalid frame. The caller must close any disk that the tool has left open.
pub async fn serve(storage: &Storage, host: Rc<dyn Host>) {
    let mut worker = Worker {
        storage: storage.clone(),
        link: Link::new(host),
        activity: Rc::default(),
    };
    let (sender, activity) = (worker.link.sender.clone(), worker.activity.clone());
    let heartbeat = pin!(beat(storage.runtime(), &sender, &activity));
    select(Box::pin(worker.answer_all()), heartbeat).await;
}

/// Tells the tool that a long request is still getting somewhere.
async fn beat(runtime: &Runtime, sender: &Sender, activity: &Activity) -> Result {
    let (mut outbox, mut before) = (Outbox::default(), 0);
    loop {
        runtime.sleep(HEARTBEAT).await;
        let requests = activity.requests();
        if requests != before || activity.in_shell.get() {
            outbox.push(&Reply::Busy, &[])?;
            sender.flush(&mut outbox).await?;
        }
        before = requests;
    }
}

impl Worker {
    async fn answer_all(&mut self) -> Result {
        loop {
            let request = self.link.receive().await?;
            let reply = match self.answer(request).await {
                Ok(None) => continue,
                Ok(Some(reply)) => reply,
                Err(Error::NeedsBase { host, name }) => Reply::NeedsBase { host, name },
                Err(error) => Reply::Failed(error.to_string()),
            };
            self.link.send(&reply).await?;
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Option<Reply>> {
        let done = |()| Reply::Done;
        let reply = match request {
            Request::Attach(name) => self.attach(&name).map(done),
            Request::Header(disk) => self.header(&disk).await.map(Reply::Header),
            Request::Content(source) => self.content(&source).await.map(Reply::Content),
            Request::Layout(source) => self.layout(&source).await.map(Reply::Layout),
            Request::Verify(source) => self.verify(&source).await.map(Reply::Verified),
            Request::CheckQed { disk, repair } => {
                self.check_qed(&disk, repair).await.map(Reply::QedTables)
            }
            Request::Mount(source, volume) => self.mount(&source, &volume).await.map(done),
            Request::List(path) => self.list(&path).await.map(done),
            Request::Read(path) => self.read(&path).await.map(done),
            Request::Get(paths) => self.get(&paths).await.map(done),
            Request::Put { path, name } => self.put(&path, name.as_deref()).await.map(done),
            Request::Write(path) => self.write(&path).await.map(done),
            Request::Shell(commands) => self.shell(&commands).await,
            Request::Close => {
                let closed = self.storage.close_all().await;
                Ok(Reply::Closed(closed.map_err(|error| error.to_string())))
            }
            // These were under way when the request that they belong to ended.
            Request::Item(_) | Request::Keys | Request::Stop => return Ok(None),
            #[cfg(feature = "create")]
            request => self.create(request).await,
            #[cfg(not(feature = "create"))]
            _ => Err(Error::OutOfTurn),
        };
        reply.map(Some)
    }

    fn attach(&self, name: &str) -> Result {
        let disk = self.link.sender.host.take_disk(name);
        Ok(self.storage.attach(name, disk.ok_or(Error::OutOfTurn)?)?)
    }
}
