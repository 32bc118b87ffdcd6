use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use quod_tests::fake::{Channel, Host, Mapping};
use quod_xen::{DomainId, Vchan, VchanError};

const DOM0: DomainId = DomainId(0);
const PATH: &str = "data/vchan/test";

// Where things are in the control page.
const LEFT_CONS: usize = 0;
const LEFT_PROD: usize = 4;
const RIGHT_CONS: usize = 8;
const RIGHT_PROD: usize = 12;
const ORDERS: usize = 16;
const CLIENT_LIVE: usize = 20;
const SERVER_LIVE: usize = 21;
const CLIENT_NOTIFY: usize = 22;
const SERVER_NOTIFY: usize = 23;
const GRANTS: usize = 24;
const WRITTEN: u8 = 1;
const READ: u8 = 2;

/// dom0's end. It sends an event only when asked, and sleeps until it gets one.
struct Client {
    control: Mapping,
    left: Vec<Mapping>,
    right: Vec<Mapping>,
    channel: Channel,
}

impl Client {
    async fn connect(host: &Host) -> Self {
        let key = |name| host.store.read(&format!("{PATH}/{name}"));
        host.store.wait_until(|| key("ring-ref").is_some()).await;
        let number = |name| key(name).unwrap().parse().unwrap();
        let map = |reference, writable| host.hypervisor.map(DOM0, reference, writable);
        let mut client = Self {
            control: map(number("ring-ref"), true).unwrap(),
            channel: host.hypervisor.bind(DOM0, number("event-channel")).unwrap(),
            left: Vec::new(),
            right: Vec::new(),
        };
        let [left, right] = [ORDERS, ORDERS + 2].map(|at| 1 << (client.byte(at) - 12));
        for index in 0..left + right {
            let reference = client.word(GRANTS + 4 * index);
            if index < left {
                client.left.push(map(reference, true).unwrap());
            } else {
                assert!(map(reference, true).is_none());
                client.right.push(map(reference, false).unwrap());
            }
        }
        client.set_live(1);
        client
    }

    fn byte(&self, at: usize) -> u8 {
        self.word(at).to_le_bytes()[0]
    }

    fn word(&self, at: usize) -> u32 {
        let mut bytes = [0; 4];
        self.control.read(at, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn set_live(&self, state: u8) {
        self.control.write(CLIENT_LIVE, &[state]);
        self.channel.notify();
    }

    fn advance(&self, index: usize, by: usize, action: u8) {
        let moved = self.word(index).wrapping_add(by as u32);
        self.control.write(index, &moved.to_le_bytes());
        let wanted = self.byte(CLIENT_NOTIFY);
        self.control.write(CLIENT_NOTIFY, &[wanted & !action]);
        if wanted & action != 0 {
            self.channel.notify();
        }
    }

    async fn wait_for(&self, action: u8) {
        (self.control).write(SERVER_NOTIFY, &[self.byte(SERVER_NOTIFY) | action]);
        self.channel.wait().await;
    }

    async fn send(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let at = self.word(LEFT_PROD) as usize;
            let room = self.left.len() * 4096 - (at - self.word(LEFT_CONS) as usize);
            let (now, later) = bytes.split_at(room.min(4096 - at % 4096).min(bytes.len()));
            self.left[at / 4096 % self.left.len()].write(at % 4096, now);
            match now.len() {
                0 => self.wait_for(READ).await,
                count => self.advance(LEFT_PROD, count, WRITTEN),
            }
            bytes = later;
        }
    }

    /// All that comes until the server closes.
    async fn receive(&self) -> Vec<u8> {
        let mut all = Vec::new();
        while self.byte(SERVER_LIVE) == 1 {
            let at = self.word(RIGHT_CONS) as usize;
            let mut piece = vec![0; (self.word(RIGHT_PROD) as usize - at).min(4096 - at % 4096)];
            self.right[at / 4096 % self.right.len()].read(at % 4096, &mut piece);
            match piece.len() {
                0 => self.wait_for(WRITTEN).await,
                count => self.advance(RIGHT_CONS, count, READ),
            }
            all.extend(piece);
        }
        all
    }
}

async fn pair(host: &Host) -> (Vchan, Client) {
    let xen = host.xen.clone();
    let server = (host.runtime).spawn(async move { Vchan::accept(&xen, DOM0, PATH).await });
    let client = Client::connect(host).await;
    (server.await.unwrap(), client)
}

async fn read(vchan: &Vchan, most: usize) -> Result<Vec<u8>, VchanError> {
    let mut bytes = vec![0; most];
    let count = poll_fn(|cx| vchan.poll_read(cx, &mut bytes)).await?;
    Ok(bytes[..count].to_vec())
}

async fn write_all(vchan: &Vchan, mut bytes: &[u8]) -> Result<(), VchanError> {
    while !bytes.is_empty() {
        bytes = &bytes[poll_fn(|cx| vchan.poll_write(cx, bytes)).await?..];
    }
    poll_fn(|cx| vchan.poll_drain(cx)).await
}

#[test]
fn more_than_the_rings_hold_passes_both_ways_at_once_and_nothing_is_left() {
    Host::run(async |host| {
        let data = Vec::from_iter((0..1_000_003u32).map(|index| (index % 251) as u8));
        let (vchan, client) = pair(host).await;
        let vchan = Rc::new(vchan);
        let (sending, sent) = (vchan.clone(), data.clone());
        let writer = host.runtime.spawn(async move {
            write_all(&sending, &sent[..7]).await.unwrap();
            write_all(&sending, &sent[7..]).await.unwrap();
        });
        let expected = data.clone();
        let reader = host.runtime.spawn(async move {
            let mut got = Vec::new();
            while got.len() < expected.len() {
                got.extend(read(&vchan, 70_001).await.unwrap());
            }
            assert!(got == expected);
        });
        client.send(&data).await;
        assert!(client.receive().await == data);
        writer.await;
        reader.await;
        drop(client);
        host.settle().await;
        assert!(host.hypervisor.grants().is_empty());
        assert_eq!(host.hypervisor.open_ports(), 0);
        assert!(host.store.directory("data/vchan").is_empty());
    });
}

#[test]
fn a_client_that_goes_leaves_its_last_bytes_and_takes_no_more() {
    Host::run(async |host| {
        let (vchan, client) = pair(host).await;
        poll_fn(|cx| vchan.poll_write(cx, b"x")).await.unwrap();
        client.send(b"last").await;
        client.set_live(0);
        assert_eq!(read(&vchan, 9).await.unwrap(), b"last");
        assert_eq!(read(&vchan, 9).await.unwrap(), b"");
        assert_eq!(write_all(&vchan, b"").await, Err(VchanError::Closed));
        assert_eq!(write_all(&vchan, b"y").await, Err(VchanError::Closed));
    });
}

#[test]
fn a_client_cannot_move_the_servers_indices_or_overrun_a_ring() {
    Host::run(async |host| {
        let (vchan, client) = pair(host).await;
        client.send(b"ab").await;
        client.control.write(LEFT_CONS, &[0x55; 4]);
        client.control.write(ORDERS, &[0xff; 4]);
        assert_eq!(read(&vchan, 9).await.unwrap(), b"ab");
        for index in [1, 3 + (1 << 18), u32::MAX] {
            client.control.write(LEFT_PROD, &index.to_le_bytes());
            assert_eq!(read(&vchan, 9).await, Err(VchanError::BadIndex));
        }
        client.control.write(RIGHT_CONS, &1u32.to_le_bytes());
        assert_eq!(write_all(&vchan, b"x").await, Err(VchanError::BadIndex));
    });
}

#[test]
fn a_move_ends_a_stream_and_renews_an_offer() {
    Host::run(async |host| {
        let (vchan, _client) = pair(host).await;
        let reader = host.runtime.spawn(async move { read(&vchan, 1).await });
        let xen = host.xen.clone();
        let server = (host.runtime).spawn(async move { Vchan::accept(&xen, DOM0, PATH).await });
        host.settle().await;
        host.migrate(|| ()).await;
        assert_eq!(reader.await, Err(VchanError::Moved));
        Client::connect(host).await.send(b"new").await;
        assert_eq!(read(&server.await.unwrap(), 9).await.unwrap(), b"new");
    });
}

#[test]
fn an_offer_that_is_given_up_leaves_nothing() {
    Host::run(async |host| {
        let accept = Vchan::accept(&host.xen, DOM0, PATH);
        let waited = host.runtime.timeout(Duration::from_secs(1), accept).await;
        assert!(waited.is_err());
        host.settle().await;
        assert!(host.store.directory("data/vchan").is_empty());
        assert!(host.hypervisor.grants().is_empty());
        assert_eq!(host.hypervisor.open_ports(), 0);
    });
}
