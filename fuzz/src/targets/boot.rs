//! What the loader hands the kernel: the start info and the command line.

use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use quod::cmdline::CommandLine;
use quod::shell::{Machine, Shell};
use quod::storage::Storage;
use quod::{Counters, fs};
use quod_block::RamDisk;
use quod_boot::{PAGE_SIZE, StartInfo};
use quod_runtime::Runtime;

use crate::Target;

pub const START_INFO: Target = Target {
    name: "start-info",
    run: start_info,
    seeds: start_info_seeds,
};
pub const COMMAND_LINE: Target = Target {
    name: "command-line",
    run: command_line,
    seeds: command_line_seeds,
};

/// The input is physical memory, with the start info at its beginning.
fn start_info(memory: &[u8]) {
    const KERNEL: std::ops::Range<u64> = 0x10_0000..0x18_0000;
    let read = |range: std::ops::Range<u64>| memory.get(range.start as usize..range.end as usize);
    let Ok(info) = StartInfo::parse(0, read) else {
        return;
    };
    let mut floor = PAGE_SIZE;
    for free in info.free_memory(KERNEL) {
        assert!(
            floor <= free.start && free.start < free.end,
            "{free:x?} is out of order"
        );
        assert!((free.start | free.end).is_multiple_of(PAGE_SIZE));
        assert!(
            free.end <= KERNEL.start || KERNEL.end <= free.start,
            "{free:x?} holds the kernel"
        );
        floor = free.end;
    }
}

fn start_info_seeds() -> Vec<Vec<u8>> {
    let header = [1 << 32 | 0x336e_c578, 1 << 32, 56, 160, 0, 88, 3];
    let module = [168, 8, 0, 0];
    let map = [0, 64 << 20, 1, 0xa_0000, 0x6_0000, 2, 4 << 30, 1 << 30, 1];
    let words: Vec<u64> = [&header[..], &module, &map].concat();
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    vec![bytes.chain(*b"-- help\0echo hi\n").collect()]
}

/// A console that nobody types at, and a machine with little memory.
struct Unattended;

impl Machine for Unattended {
    fn write(&self, _: &[u8]) {}

    fn poll_read(&self, _: &mut Context<'_>, _: &mut [u8]) -> Poll<usize> {
        Poll::Pending
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        (counters.memory_free, counters.memory_total) = (4 << 20, 8 << 20);
        counters
    }

    fn uptime(&self) -> Duration {
        Duration::ZERO
    }
}

/// Runs the commands on two small disks, or the input as a script if it is no command line.
fn command_line(input: &[u8]) {
    /// `repeat` and `bench` may rightly take any time, so they are stopped.
    const TURNS: u32 = 5000;
    let line = str::from_utf8(input)
        .ok()
        .and_then(|text| CommandLine::parse(text).ok());
    let commands = line.and_then(|line| {
        assert!(line.options().all(|(key, _)| !key.is_empty()));
        line.commands()
    });
    let runtime = Runtime::simulated();
    let storage = Storage::new(
        &runtime,
        fs::Options::new(&runtime, Rc::new(fs::HostStacks)),
    );
    for (name, block_size) in [("xvda", 512), ("xvdb", 4096)] {
        let disk = RamDisk::create(&runtime, block_size, (2 << 20) / u64::from(block_size));
        storage.attach(name, disk.unwrap()).unwrap();
    }
    let shell = Shell::new(storage.clone(), Rc::new(Unattended));
    let stopper = shell.stopper();
    runtime.spawn(async move {
        for _ in 0..TURNS {
            quod_runtime::yield_now().await;
        }
        stopper.stop();
    });
    runtime.run(async {
        shell.run(commands, Some(input)).await;
        _ = storage.close_all().await;
    });
    runtime.cancel_all();
}

fn command_line_seeds() -> Vec<Vec<u8>> {
    [
        "log=debug max-queues=2 -- lsblk; inspect xvda; stats xvda --clear; help bench; counters",
        "-- mkfs fat xvda; mount xvda /d; mkdir -p /d/a/b; write '/d/a b' \"x\\n\"; cp '/d/a b' /d/a; ls /d/a; df",
        "-- mkfs fat xvdb; mount xvdb /d; write /d/f hi; mv /d/f /d/../d/g; cat /d/g; rm /d/g; sync; umount /d",
        "-- fill xvda 0x10 4k 255; zero xvda 1 1K; try discard xvda 0 8k --secure; sha256 xvda 0 1k; flush xvda",
        "-- qed create xvda 1M --cluster 4k --backing xvdb; fill xvda.qed 0 5k 1; qed resize xvda 1T; qed close xvda; qed check xvda --repair",
        "-- bench xvda rw=randwrite bs=4k iodepth=4 runtime=0.5 verify=1 once=1 offset=4k size=64k",
        "-- ramdisk ram0 64k --block-size 4096; repeat 2 time format ram0; rebind ram0; try wait sda 1; sleep 1.5",
        "\u{feff}# a script\r\n\r\necho one; echo \"two words\"\r\nqed open xvda --ro",
    ]
    .map(Vec::from)
    .into()
}
