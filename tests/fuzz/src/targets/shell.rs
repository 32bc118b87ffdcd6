//! The kernel's command line, scripts and typed keys, run as real commands on two small disks.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::Read;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use quod::Counters;
use quod::cmdline::CommandLine;
use quod::options::Options;
use quod::shell::{Machine, Shell};
use quod::storage::Storage;
use quod_block::RamDisk;
use quod_runtime::{Instant, Pause, Runtime};

use crate::Target;

/// The first byte says how the rest reaches the shell.
pub const COMMANDS: Target = Target {
    name: "shell",
    run,
    seeds,
};

/// The shell is asked to stop after this many turns of the executor, and must then do so.
const TURNS: u32 = 3000;
const TURNS_TO_STOP: u32 = 1_000_000;

fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "0log=info poll=7 max-queues=2 request-timeout=9 persistent=0 -- qed create xvda 1M --cluster 4k --backing xvdb; qed open xvda --ro; lsblk",
        "0-- qed create xvda 64T; try qed resize xvda 65T; zero xvda.qed 3 1G; qed check xvda --repair",
        "0-- fill xvda 0x1 9k 255; discard xvdb 0 4k; cp xvda xvdb; sha256 xvdb 1 2; stats xvda --clear",
        "0-- bench xvda xvdb rw=randwrite bs=4k iodepth=2 runtime=0.01 verify=1 once=1 offset=4k size=16k",
        "1\u{feff}# note\r\nmkfs fat xvda\r\nmount xvda /d\nmkdir -p /d/a/b; write '/d/é x' \"a\\n\"; ls /d; df",
        "1mkfs fat xvda; mount xvda /; write /a b; cp /a /c; mv /c /d; cat /d; rm /a; sync; umount /",
        "1mkfs fat /dev/xvda -L é; mount xvda /d; cd /d; mkdir -p a/b; write a/b/c d; cp -a a/. e; ls -l ?/*; stat e; du",
        "1mkfs fat xvda; mount xvda /; write a b; tar c / xvdb; fill xvdb 9 1 0; try tar x xvdb /t; find -name '*a'; rm -rf /*",
        "1mkfs fat xvda; mount xvda /; write /a b; chmod -R a-w /a; chown 0:0 /a; hexdump xvda 1 0.1k; try ln -s a /b; exit",
        "1ramdisk ram0 8k --block-size 4k; wait ram0.p1 .5; time repeat 2 sleep 1; rebind xvda; help qed",
        "2ech\t x\x1b[D\x7fé\r\x1b[A\x01\x0b\x17ls /\t\x03inspect x\ta\rqed close xvda\x1bb\x15reboot\r",
    ];
    let wide = "echo a\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let wide = b"1\xff\xfe".iter().copied().chain(wide).collect();
    texts.into_iter().map(Vec::from).chain([wide]).collect()
}

fn run(input: &[u8]) {
    let Some((route, bytes)) = input.split_first() else {
        return;
    };
    let text = String::from_utf8_lossy(bytes);
    let (commands, script, keys) = match route % 3 {
        0 => match CommandLine::parse(&text) {
            Ok(line) => match Options::parse(line.options()) {
                Ok(_) => (line.commands(), None, &[][..]),
                Err(error) => return assert!(!error.to_string().is_empty()),
            },
            Err(_) => return,
        },
        1 => (None, Some(bytes), &[][..]),
        _ => (None, None, bytes),
    };

    let clock = Rc::new(Cell::new(Instant::default()));
    let reading = clock.clone();
    let runtime = Runtime::new(move || reading.get());
    let options = quod::fs::Options::default();
    let storage = Storage::new(&runtime, options);
    for (name, block_size, blocks) in [("xvda", 512, 2048), ("xvdb", 4096, 256)] {
        let disk = RamDisk::create(&runtime, block_size, blocks).unwrap();
        storage.attach(name, disk).unwrap();
    }
    let console = Console {
        keys: RefCell::new(keys.iter().copied().collect()),
        editing: commands.is_none() && script.is_none(),
    };
    let shell = Shell::new(storage.clone(), Rc::new(console));

    let (stopper, mut turns) = (shell.stopper(), 0);
    let session = async {
        shell.run(commands, script).await;
        // A full image, for one, is a fair reason to fail.
        _ = storage.close_all().await;
    };
    runtime.block_on(session, |pause| {
        turns += 1;
        assert!(turns < TURNS_TO_STOP, "the shell does not stop");
        if turns == TURNS {
            stopper.stop();
        }
        match pause {
            Pause::Until(instant) => clock.set(instant),
            _ => clock.update(|now| now + Duration::from_micros(100)),
        }
    });
    assert!(storage.mounts().is_empty() && storage.disks().is_empty());
    runtime.cancel_all();
}

struct Console {
    keys: RefCell<VecDeque<u8>>,
    /// The line editor sends escape sequences of its own.
    editing: bool,
}

impl Machine for Console {
    fn write(&self, bytes: &[u8]) {
        let steers = |c: char| c.is_control() && !"\n\r\t".contains(c);
        let text = str::from_utf8(bytes).unwrap();
        assert!(self.editing || !text.contains(steers), "{text:?}");
    }

    fn poll_read(&self, _: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize> {
        Poll::Ready(self.keys.borrow_mut().read(buffer).unwrap())
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        counters.memory_free = 1 << 20;
        counters
    }

    fn uptime(&self) -> Duration {
        Duration::ZERO
    }
}
