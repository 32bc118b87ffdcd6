//! `System` and `quod::runtime`.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::Ordering;
use core::time::Duration;

use quod::runtime::{
    Clock, Instant, Mutex, MutexGuard, OutOfMemory, PAGE_SIZE, Pages, Pause, Permit, Runtime,
    Semaphore, Signal, Sleep, Task, TimedOut, Word, yield_now,
};
use quod::scsifront::{Address, Lun};
use quod::{Counters, System};

const TICK: Duration = Duration::from_millis(2);

pub async fn run(system: &System) -> quod::Result {
    let _patience = system.shutdown_requested();
    let began = system.uptime();
    let sleep: Sleep = system.sleep(TICK);
    sleep.await;
    assert!(system.uptime() >= began + TICK);
    assert!(system.wall_clock().as_secs() > 1_700_000_000);
    assert_eq!(system.boot_module(), None);
    let units: Vec<Lun> = system.scsi_units();
    let addresses: Vec<Address> = units.iter().map(Lun::address).collect();
    assert!(addresses.is_empty());

    let counters: Counters = system.counters();
    assert!(counters.hypercalls > 0 && counters.memory_free < counters.memory_total);
    let _: [u64; 7] = [
        counters.notifications,
        counters.interrupts,
        counters.wakeups,
        counters.heap_allocations,
        counters.heap_used,
        counters.grants,
        counters.ports,
    ];

    cooperate(system).await;
    own_runtime();
    Ok(pages()?)
}

async fn cooperate(system: &System) {
    let runtime: &Runtime = system.runtime();
    let shared = Rc::new((Signal::new(), Cell::new(false), Mutex::new(1)));
    let theirs = shared.clone();
    let task: Task<u32> = system.spawn(async move {
        theirs.0.wait_until(|| theirs.1.get()).await;
        let mut value: MutexGuard<'_, u32> = theirs.2.lock().await;
        *value += 1;
        *value
    });
    yield_now().await;
    shared.1.set(true);
    shared.0.notify();
    assert_eq!(task.await, 2);
    assert_eq!(shared.0.wait_for(|| Some(3)).await, 3);
    assert_eq!(shared.2.try_lock().map(|value| *value), Some(2));

    let semaphore = Semaphore::new(2);
    let permit: Permit<'_> = semaphore.acquire(2).await;
    assert!(semaphore.try_acquire(1).is_none());
    let late = runtime.timeout(TICK, semaphore.acquire(1)).await;
    assert!(matches!(late, Err(TimedOut)));
    drop(permit);
    runtime.sleep_until(runtime.now() + TICK).await;
    assert!(runtime.recent() <= runtime.now() && runtime.task_count() > 0);
}

fn own_runtime() {
    struct Stopped;
    impl Clock for Stopped {
        fn now(&self) -> Instant {
            Instant::from_nanos(7)
        }
    }
    let stopped = Runtime::new(Stopped);
    assert_eq!(stopped.now().as_nanos(), 7);
    stopped.spawn_boxed(Box::pin(async {}));
    assert!(stopped.has_ready_tasks());
    let _: Pause = stopped.turn();
    assert_eq!(stopped.block_on(async { 5 }, |_: Pause| {}), 5);
    stopped.cancel_all();

    let simulated = Runtime::simulated();
    let began = simulated.now();
    simulated.run(simulated.sleep(Duration::from_secs(3600)));
    assert!(simulated.now() - began >= Duration::from_secs(3600));
}

fn pages() -> Result<(), OutOfMemory> {
    let (pages, other) = (Pages::new(2)?, Pages::new(1)?);
    assert_eq!((pages.count(), pages.size()), (2, 2 * PAGE_SIZE));
    pages.fill(0, 8, 1);
    pages.write(8, b"quod");
    other.copy_from(0, &pages, 8, 4);
    let mut text = [0; 4];
    other.read(0, &mut text);
    assert_eq!(&text, b"quod");
    let word: Word<'_> = pages.word(0);
    assert!(word.replace_if(0x0101_0101, 2, Ordering::SeqCst));
    assert_eq!(word.load(Ordering::SeqCst), 2);
    Ok(())
}
