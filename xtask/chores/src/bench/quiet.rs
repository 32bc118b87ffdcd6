//! Notices when other work on this machine has taken time from a measurement.

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// On a quiet machine a thread of QEMU waits for a processor under about 3% of the time.
const MOST_WAITING: f64 = 0.05;
/// How many the lab's QEMU emulates.
const PROCESSORS: usize = 2;
/// Linux gives processor times in hundredths of a second, each rounded by itself.
const TICK: Duration = Duration::from_millis(10);
const ROUNDING_TICKS: u32 = 3;

/// What is to have the machine to itself.
#[derive(Clone, Copy)]
pub enum Subject {
    /// The Intel host, whose clock other work cannot disturb.
    Nothing,
    /// The QEMU with this process id.
    Qemu(u32),
    /// This process and its children. Their threads come and go, so the others' time is counted.
    Ourselves,
}

/// Runs `work`, and also says whether it was disturbed.
pub fn watch<T>(subject: Subject, work: impl FnOnce() -> Result<T>) -> Result<(T, bool)> {
    let (before, began) = (losses(subject)?, Instant::now());
    let result = work()?;
    let (elapsed, after) = (began.elapsed(), losses(subject)?);
    Ok((result, is_disturbed(&before, &after, elapsed)))
}

/// Running totals of lost time, by what lost it.
type Losses = HashMap<String, Duration>;

fn is_disturbed(before: &Losses, after: &Losses, elapsed: Duration) -> bool {
    after.iter().any(|(name, total)| {
        let lost = total.saturating_sub(before.get(name).copied().unwrap_or_default());
        let is_in_ticks = !name.starts_with("thread");
        let rounding = TICK * u32::from(is_in_ticks) * ROUNDING_TICKS;
        lost > elapsed.mul_f64(MOST_WAITING) + rounding
    })
}

fn losses(subject: Subject) -> Result<Losses> {
    // The fields of the first line of /proc/stat, and of /proc/self/stat after the name.
    const USER: [usize; 2] = [1, 2];
    const STOLEN: usize = 8;
    const OWN_USER: [usize; 2] = [11, 13];
    let machine = fs::read_to_string("/proc/stat")?;
    let ticks = |count: u64| Duration::from_millis(count * TICK.as_millis() as u64);
    let mut losses = Losses::new();
    match subject {
        Subject::Nothing => return Ok(losses),
        Subject::Qemu(pid) => {
            let mut threads = Vec::new();
            for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
                let thread = thread?;
                // A thread may end while we look.
                if let Ok(figures) = fs::read_to_string(thread.path().join("schedstat")) {
                    let (ran, waited) = (sum(&figures, &[0])?, sum(&figures, &[1])?);
                    threads.push((ran, waited, thread.file_name()));
                }
            }
            let none = "this kernel keeps no schedstat, so disturbed runs cannot be told";
            ensure!(!threads.is_empty(), none);
            // The busiest are the emulated processors. The others wait for those on any machine
            // that has no more cores than they need.
            threads.sort_unstable();
            for (_, waited, id) in threads.iter().rev().take(PROCESSORS) {
                let name = format!("thread {}", id.display());
                losses.insert(name, Duration::from_nanos(*waited));
            }
        }
        Subject::Ourselves => {
            let own = fs::read_to_string("/proc/self/stat")?;
            let own = sum(own.rsplit(')').next().unwrap_or_default(), &OWN_USER)?;
            let others = sum(&machine, &USER)?.saturating_sub(own);
            losses.insert("other processes".to_owned(), ticks(others));
        }
    }
    // Where this machine is itself virtual, its hypervisor may take the processors away.
    losses.insert("stolen".to_owned(), ticks(sum(&machine, &[STOLEN])?));
    Ok(losses)
}

fn sum(text: &str, fields: &[usize]) -> Result<u64> {
    let field = |&index| text.split_whitespace().nth(index)?.parse::<u64>().ok();
    let sum: Option<u64> = fields.iter().map(field).sum();
    sum.with_context(|| format!("cannot read the processor times in {text:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_thread_that_waits_too_long_spoils_a_run() {
        let waits = |first, second| {
            let threads = [("thread 1", first), ("thread 2", second)];
            Losses::from(threads.map(|(name, ms)| (name.to_owned(), Duration::from_millis(ms))))
        };
        let (before, second) = (waits(500, 0), Duration::from_secs(1));
        assert!(!is_disturbed(&before, &waits(530, 30), second));
        assert!(is_disturbed(&before, &waits(500, 60), second));
    }
}
