//! Which waits are worth polling in.
//!
//! Polling is in vain when answers take longer than a poll lasts. It does harm when the backend
//! needs this very processor to produce the answer, which is ordinary on a busy host.

/// The most waits that go unpolled after a poll has found nothing.
const HIGHEST_PENALTY: u32 = 256;
/// The waits that go unpolled once the processor is found to be shared.
const SHARED_PENALTY: u32 = 1024;
/// While polls succeed, sharing is still checked this often: on a shared processor they succeed
/// too, when the scheduler takes it away from us.
const POLLS_PER_CHECK: u32 = 256;

pub struct Backoff {
    /// How many waits to leave unpolled after the next poll that fails.
    penalty: u32,
    waits_until_poll: u32,
    polls_until_check: u32,
}

impl Backoff {
    pub fn new() -> Self {
        Self {
            penalty: 1,
            waits_until_poll: 0,
            polls_until_check: 0,
        }
    }

    /// Whether to poll in this wait. `is_shared` costs a few exits, and is seldom called. If it
    /// cannot tell now, it is asked again in the next wait.
    pub fn should_poll(&mut self, is_shared: impl FnOnce() -> Option<bool>) -> bool {
        if self.waits_until_poll > 0 {
            self.waits_until_poll -= 1;
            return false;
        }
        if self.polls_until_check == 0 {
            match is_shared() {
                None => return true,
                Some(true) => {
                    self.waits_until_poll = SHARED_PENALTY;
                    return false;
                }
                Some(false) => self.polls_until_check = POLLS_PER_CHECK,
            }
        }
        self.polls_until_check -= 1;
        true
    }

    pub fn poll_succeeded(&mut self) {
        self.penalty = (self.penalty / 2).max(1);
    }

    /// Each failure doubles the waits that go unpolled, so a guest with slow disks hardly polls.
    pub fn poll_failed(&mut self) {
        self.waits_until_poll = self.penalty;
        self.penalty = (self.penalty * 2).min(HIGHEST_PENALTY);
        self.polls_until_check = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The polls and the checks in 10,000 waits.
    fn run(backoff: &mut Backoff, shared: bool, succeeds: bool) -> (u32, u32) {
        let (mut polls, mut checks) = (0, 0);
        for _ in 0..10_000 {
            let is_shared = || {
                checks += 1;
                Some(shared)
            };
            if backoff.should_poll(is_shared) {
                polls += 1;
                match succeeds {
                    true => backoff.poll_succeeded(),
                    false => backoff.poll_failed(),
                }
            }
        }
        (polls, checks)
    }

    #[test]
    fn polling_follows_the_guest_onto_a_shared_processor_and_off_it() {
        let mut backoff = Backoff::new();
        assert_eq!(run(&mut backoff, false, true), (10_000, 40));
        let (polls, checks) = run(&mut backoff, true, true);
        assert!(polls <= POLLS_PER_CHECK && checks <= 10, "{polls} {checks}");
        assert_eq!(run(&mut backoff, true, true).0, 0);
        assert!(run(&mut backoff, false, true).0 >= 10_000 - SHARED_PENALTY);
    }

    #[test]
    fn a_check_that_cannot_tell_is_made_again() {
        let mut backoff = Backoff::new();
        assert!(backoff.should_poll(|| None));
        assert!(!backoff.should_poll(|| Some(true)));
    }

    #[test]
    fn a_slow_disk_is_hardly_polled() {
        assert!(run(&mut Backoff::new(), false, false).0 < 50);
    }
}
