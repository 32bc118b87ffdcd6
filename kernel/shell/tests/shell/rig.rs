//! A machine for the shell to run on.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use quod_block::{ByteOffset, Disk, RamDisk};
use quod_runtime::Counters;
use quod_runtime::{Instant, Pause, Runtime};
use quod_shell::{Exit, Machine, Shell};
use quod_storage::Storage;

pub const MIB: u64 = 1 << 20;

/// Time passes with each look at the clock, so that a load on a RAM disk comes to an end.
const TICK: Duration = Duration::from_micros(200);

pub struct Rig {
    pub runtime: Runtime,
    pub storage: Storage,
    pub console: Rc<Console>,
    pub shell: Shell,
    clock: Rc<Cell<Instant>>,
}

impl Rig {
    pub fn new() -> Self {
        let clock = Rc::new(Cell::new(Instant::default()));
        let ticking = clock.clone();
        let runtime = Runtime::new(move || ticking.replace(ticking.get() + TICK));
        let options = quod_fs::Options::default();
        let storage = Storage::new(&runtime, options);
        let console = Rc::new(Console::default());
        let shell = Shell::new(storage.clone(), console.clone());
        Self {
            runtime,
            storage,
            console,
            shell,
            clock,
        }
    }

    /// A machine with the blank disks xvda, xvdb, ... of these sizes in MiB.
    pub fn with_disks<const N: usize>(sizes: [u64; N]) -> (Self, [Disk; N]) {
        let rig = Self::new();
        let disks = sizes.map(|size| rig.ram(size * MIB));
        for (letter, disk) in ('a'..).zip(&disks) {
            rig.storage
                .attach(&format!("xvd{letter}"), disk.clone())
                .unwrap();
        }
        (rig, disks)
    }

    pub fn ram(&self, bytes: u64) -> Disk {
        RamDisk::create(&self.runtime, 512, bytes / 512).unwrap()
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future, |pause| match pause {
            Pause::Busy => {}
            Pause::Until(instant) => self.clock.update(|now| now.max(instant)),
            Pause::Forever => panic!("stuck, after printing:\n{}", self.console.take()),
        })
    }

    /// Does `action` once this many seconds have passed.
    pub fn after(&self, seconds: f64, action: impl Future<Output = ()> + 'static) {
        let nap = self.runtime.sleep(Duration::from_secs_f64(seconds));
        self.runtime.spawn(async {
            nap.await;
            action.await;
        });
    }

    /// Types `keys` once this many seconds have passed.
    pub fn type_after(&self, seconds: f64, keys: &str) {
        let (console, keys) = (self.console.clone(), keys.to_owned());
        self.after(seconds, async move { console.type_keys(&keys) });
    }

    pub fn run(&self, commands: Option<&str>, script: Option<&[u8]>) -> (Exit, String) {
        let exit = self.block_on(self.shell.run(commands, script));
        (exit, self.console.take())
    }

    /// The output of `commands`, which must succeed.
    #[track_caller]
    pub fn ok(&self, commands: &str) -> String {
        let (exit, output) = self.run(Some(commands), None);
        assert_eq!(exit, Exit::Success, "{commands}\n{output}");
        output
    }

    /// Requires `commands` to end with an `error:` line that holds `cause`.
    #[track_caller]
    pub fn fails(&self, commands: &str, cause: &str) {
        let (exit, output) = self.run(Some(commands), None);
        let last = output.lines().last().unwrap_or_default();
        let named = last.starts_with("error: ") && last.contains(cause);
        assert!(
            exit == Exit::Failure && named,
            "{commands}\nshould say: {cause}\n{output}"
        );
    }

    /// The checksum that `sha256` prints for these arguments.
    #[track_caller]
    pub fn hash(&self, arguments: &str) -> String {
        self.ok(&format!("sha256 {arguments}"))[..64].into()
    }

    pub fn read(&self, disk: &Disk, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.block_on(disk.read_at(ByteOffset(offset), &mut bytes))
            .unwrap();
        bytes
    }

    pub fn write(&self, disk: &Disk, offset: u64, bytes: &[u8]) {
        self.block_on(disk.write_at(ByteOffset(offset), bytes))
            .unwrap();
    }
}

/// Bytes in which no sector is like another.
pub fn pattern(length: usize) -> Vec<u8> {
    let words = (1u64..).flat_map(|n| n.wrapping_mul(0x2545_f491_4f6c_dd1d).to_le_bytes());
    words.take(length).collect()
}

/// How many requests have changed `disk`.
pub fn changes(disk: &Disk) -> u64 {
    let stats = disk.stats();
    stats.write.count + stats.trim.count + stats.zero.count
}

#[derive(Default)]
pub struct Console {
    output: RefCell<Vec<u8>>,
    input: RefCell<VecDeque<u8>>,
    reader: RefCell<Option<Waker>>,
    /// The memory to report as free, if not 12 MiB.
    pub memory_free: Cell<Option<u64>>,
    interrupt_after: Cell<Option<&'static str>>,
}

impl Console {
    pub fn type_keys(&self, keys: &str) {
        self.input.borrow_mut().extend(keys.bytes());
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Types Ctrl-C and `exit` as soon as `text` is printed.
    pub fn interrupt_after(&self, text: &'static str) {
        self.interrupt_after.set(Some(text));
    }

    pub fn take(&self) -> String {
        String::from_utf8(self.output.take()).unwrap()
    }
}

impl Machine for Console {
    fn write(&self, bytes: &[u8]) {
        self.output.borrow_mut().extend(bytes);
        let is_printed = |text| String::from_utf8_lossy(bytes).contains(text);
        if self.interrupt_after.get().is_some_and(is_printed) {
            self.interrupt_after.take();
            self.type_keys("\x03exit\r");
        }
    }

    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<usize> {
        match std::io::Read::read(&mut *self.input.borrow_mut(), buffer).unwrap() {
            0 => {
                self.reader.replace(Some(context.waker().clone()));
                Poll::Pending
            }
            count => Poll::Ready(count),
        }
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        counters.heap_allocations = ALLOCATIONS.get();
        counters.memory_free = self.memory_free.get().unwrap_or(12 * MIB);
        counters
    }

    fn uptime(&self) -> Duration {
        Duration::from_millis(1500)
    }
}

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}
