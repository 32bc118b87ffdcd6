//! The executor, its timers and its locks, on simulated time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use quod_runtime::{
    Instant, Mutex, PAGE_SIZE, Pages, Pause, Runtime, Semaphore, Signal, TimedOut, yield_now,
};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn timers_fire_in_deadline_order() {
    let runtime = Runtime::simulated();
    let order = Rc::new(RefCell::new(Vec::new()));
    for seconds in [3, 1, 2] {
        let (nap, order) = (runtime.sleep(SECOND * seconds), order.clone());
        runtime.spawn(async move {
            nap.await;
            order.borrow_mut().push(seconds);
        });
    }
    runtime.run(runtime.sleep(SECOND * 4));
    assert_eq!(*order.borrow(), [1, 2, 3]);
    assert_eq!(runtime.task_count(), 0);
}

#[test]
fn a_timeout_that_was_not_needed_leaves_no_timer() {
    let runtime = Runtime::simulated();
    assert_eq!(runtime.run(runtime.timeout(SECOND, yield_now())), Ok(()));
    runtime.turn();
    assert_eq!(runtime.turn(), Pause::Forever);
    assert_eq!(
        runtime.run(runtime.timeout(SECOND, std::future::pending::<()>())),
        Err(TimedOut)
    );
    assert_eq!(runtime.now(), Instant::default() + SECOND);
}

#[test]
fn timers_fire_beside_a_task_that_never_waits_and_time_never_goes_back() {
    let ticks = Rc::new(Cell::new(1000));
    let clock = ticks.clone();
    let runtime = Runtime::new(move || Instant::from_nanos(clock.replace(clock.get() + 100)));
    runtime.spawn(async {
        loop {
            yield_now().await;
        }
    });
    runtime.run(runtime.sleep(Duration::from_nanos(1000)));
    ticks.set(0);
    assert!(runtime.now() >= Instant::from_nanos(2000));
    runtime.cancel_all();
    assert_eq!(runtime.task_count(), 0);
}

#[test]
fn a_signal_wakes_every_waiter() {
    let runtime = Runtime::simulated();
    let shared = Rc::new((Signal::new(), Cell::new(false)));
    let waiters = [1, 2].map(|number| {
        let shared = shared.clone();
        runtime.spawn(async move { shared.0.wait_for(|| shared.1.get().then_some(number)).await })
    });
    runtime.run(runtime.sleep(SECOND));
    shared.1.set(true);
    shared.0.notify();
    assert_eq!(waiters.map(|waiter| runtime.run(waiter)), [1, 2]);
}

#[test]
fn a_semaphore_serves_in_order_and_forgets_waiters_that_leave() {
    let runtime = Runtime::simulated();
    let shared = Rc::new((Semaphore::new(4), Mutex::new(Vec::new())));
    let held = shared.0.try_acquire(3).unwrap();
    for (name, units, patience) in [("quitter", 4, 1), ("large", 9, 10), ("small", 1, 10)] {
        let (shared, timer) = (shared.clone(), runtime.clone());
        runtime.spawn(async move {
            if timer
                .timeout(SECOND * patience, shared.0.acquire(units))
                .await
                .is_ok()
            {
                shared.1.lock().await.push(name);
            }
        });
    }
    runtime.run(runtime.sleep(SECOND * 2));
    assert!(shared.1.try_lock().unwrap().is_empty());
    drop(held);
    runtime.run(runtime.sleep(SECOND));
    assert_eq!(*shared.1.try_lock().unwrap(), ["large", "small"]);
}

#[test]
fn pages_start_zeroed_and_aligned() {
    let pages = Pages::new(2).unwrap();
    assert_eq!(pages.as_ptr().addr().get() % PAGE_SIZE, 0);
    pages.write(PAGE_SIZE - 1, &[1, 2]);
    let mut bytes = [9; 4];
    pages.read(PAGE_SIZE - 2, &mut bytes);
    assert_eq!(bytes, [0, 1, 2, 0]);
    assert!(Pages::new(usize::MAX).is_err());
}

#[test]
#[should_panic(expected = "access outside the pages")]
fn pages_refuse_an_access_past_their_end() {
    Pages::new(1).unwrap().write(PAGE_SIZE - 1, &[0; 2]);
}
