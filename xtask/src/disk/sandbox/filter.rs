//! The system calls that the child may make. Any other kills it.
//!
//! None of them takes a path, makes a descriptor, starts a process or a thread, sends or blocks a
//! signal, or makes memory executable.

use std::collections::BTreeMap;

use anyhow::Result;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

const ALLOWED: &[libc::c_long] = &[
    // The disks that it was handed.
    libc::SYS_preadv,
    libc::SYS_pwritev,
    libc::SYS_lseek,
    libc::SYS_fstat,
    libc::SYS_fallocate,
    libc::SYS_fdatasync,
    libc::SYS_close,
    // The stream to the tool, and standard error for a panic.
    libc::SYS_recvmsg,
    libc::SYS_sendto,
    libc::SYS_ppoll,
    libc::SYS_write,
    // The heap.
    libc::SYS_brk,
    libc::SYS_mremap,
    libc::SYS_munmap,
    // Its threads, time, and going on after it was stopped and continued.
    libc::SYS_futex,
    libc::SYS_sched_yield,
    libc::SYS_clock_gettime,
    libc::SYS_restart_syscall,
    libc::SYS_exit_group,
];

/// Confines every thread of this process, for good.
pub fn confine() -> Result<()> {
    let rule = |index, comparison, value: libc::c_int| {
        let width = SeccompCmpArgLen::Dword;
        let condition = SeccompCondition::new(index, width, comparison, value as u64)?;
        SeccompRule::new(vec![condition])
    };
    let mut rules = BTreeMap::from_iter(ALLOWED.iter().map(|&call| (call, Vec::new())));
    let executable = SeccompCmpOp::MaskedEq(libc::PROT_EXEC as u64);
    rules.insert(libc::SYS_mmap, vec![rule(2, executable, 0)?]);
    // These only read a descriptor's flags.
    let commands = [libc::F_GETFD, libc::F_GETFL].map(|command| rule(1, SeccompCmpOp::Eq, command));
    rules.insert(libc::SYS_fcntl, Result::from_iter(commands)?);

    let (others, listed) = (SeccompAction::KillProcess, SeccompAction::Allow);
    let filter = SeccompFilter::new(rules, others, listed, std::env::consts::ARCH.try_into()?)?;
    Ok(seccompiler::apply_filter_all_threads(
        &BpfProgram::try_from(filter)?,
    )?)
}
