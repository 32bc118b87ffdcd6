//! `write`, `put` over a file, and `sh`.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Stdio;

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

use crate::folder::Folder;

const LABEL: &str = "system_u:object_r:shadow_t:s0";

/// Makes the disk `raw`, whose `/etc/shadow` has an owner, a mode and a label of its own.
fn system() -> Result<Folder> {
    let here = Folder::new()?;
    here.write("root/etc/shadow", "old")?;
    here.tool("mke2fs -q -t ext4 -d root raw 8M")?;
    let script = format!(
        "cd /etc\nsif shadow uid 7\nsif shadow gid 42\nsif shadow mode 0100640\n\
         ea_set shadow security.selinux {LABEL}\nsymlink link /etc/shadow\n"
    );
    here.write("script", script)?;
    here.tool("debugfs -w -f script raw")?;
    Ok(here)
}

#[track_caller]
fn assert_shadow(here: &Folder, content: &str, owner_and_mode: [&str; 3]) -> Result<()> {
    here.tool("e2fsck -fn raw")?;
    assert_eq!(here.debugfs("-R", "cat /etc/shadow")?, content);
    let status = here.debugfs("-R", "stat /etc/shadow")?;
    let words = Vec::from_iter(status.split_whitespace());
    let after = |key| words[words.iter().position(|&word| word == key).unwrap() + 1];
    assert_eq!(["User:", "Group:", "Mode:"].map(after), owner_and_mode);
    assert!(status.contains(LABEL), "{status}");
    assert!(!here.debugfs("-R", "ls /etc")?.contains(".quod"));
    Ok(())
}

#[test]
fn write_changes_only_the_content_and_only_as_a_whole() -> Result<()> {
    let here = system()?;
    let long = "0123456789".repeat(100_000);
    for (path, content) in [
        ("/etc/shadow", &*long),
        ("/etc/shadow", ""),
        ("/etc/link", "new"),
    ] {
        assert!(
            here.feed(&format!("write raw {path}"), content)?
                .status
                .success()
        );
        assert_shadow(&here, content, ["7", "42", "0640"])?;
    }
    let full = here.feed("write raw /etc/shadow", vec![1; 9 << 20])?;
    assert!(String::from_utf8(full.stderr)?.contains("no space"));
    here.refuses("write raw /etc", "directory")?;

    // More than a pipe holds has been taken, so the new file has been begun.
    let mut quod = here.start("write raw /etc/shadow")?;
    quod.stdin.as_mut().unwrap().write_all(long.as_bytes())?;
    kill_process(Pid::from_child(&quod), Signal::INT)?;
    let stopped = quod.wait_with_output()?;
    assert_eq!(String::from_utf8(stopped.stderr)?, "error: interrupted\n");
    assert_shadow(&here, "new", ["7", "42", "0640"])
}

#[test]
fn put_takes_an_owner_and_a_mode_and_keeps_a_label() -> Result<()> {
    let here = system()?;
    here.write("new", "new")?;
    here.disk("put raw new /etc/shadow --owner 3:4 --mode 4600")?;
    assert_shadow(&here, "new", ["3", "4", "04600"])?;
    for (bad, reason) in [
        ("--owner root", "expected"),
        ("--owner :", "expected"),
        ("--owner 0:4294967295", "no id that large"),
        ("--mode 8", "expected"),
        ("--mode 17777", "expected"),
    ] {
        let output = here.try_disk(&format!("put raw new /etc/shadow {bad}"))?;
        assert!(String::from_utf8(output.stderr)?.contains(reason), "{bad}");
    }
    Ok(())
}

#[test]
fn a_replaced_file_on_fat_stays_read_only() -> Result<()> {
    let here = Folder::new()?;
    here.write("new", "new")?;
    here.tool("mkfs.fat -C raw 1024")?;
    here.tool("mcopy -i raw new ::note")?;
    here.tool("mattrib -i raw +r ::note")?;
    for action in ["put raw new /note", "write raw /note"] {
        assert!(here.feed(action, "")?.status.success());
        assert!(
            here.tool("mattrib -i raw ::note")?.contains(&b'R'),
            "{action}"
        );
    }
    here.tool("fsck.fat -n raw").map(drop)
}

#[test]
fn sh_runs_commands_and_scripts_on_the_image() -> Result<()> {
    let here = system()?;
    here.disk("sh raw -- mkdir -p a/b; rm /etc/link")?;
    let script = here.feed("sh raw", "cd /a\nwrite b/note hello\nfind /a -name note\n")?;
    assert_eq!(String::from_utf8(script.stdout)?, "/a/b/note\n");
    for failing in ["sh raw -- rm /absent", "sh raw --ro -- rm /a/b/note"] {
        assert_eq!(here.try_disk(failing)?.status.code(), Some(1), "{failing}");
    }
    here.tool("e2fsck -fn raw")?;
    assert!(!here.debugfs("-R", "ls /etc")?.contains("link"));
    here.tool("qemu-img convert -O qcow2 raw image")?;
    assert_eq!(here.disk("sh image -- cat a/b/note")?, "hello\n");
    Ok(())
}

#[test]
fn sh_prompts_on_a_terminal() -> Result<()> {
    let here = system()?;
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut keyboard = File::from(openpt(flags)?);
    unlockpt(&keyboard)?;
    let terminal = ioctl_tiocgptpeer(&keyboard, flags)?;
    let mut quod = here
        .command("sh raw")
        .stdin(terminal)
        .stdout(Stdio::piped())
        .spawn()?;
    let mut screen = quod.stdout.take().unwrap();
    let mut expect = |text: &str| {
        let (mut seen, mut byte) = (Vec::new(), [0]);
        while !seen.ends_with(text.as_bytes()) {
            screen.read_exact(&mut byte).expect(text);
            seen.extend(byte);
        }
    };
    expect("quod> ");
    keyboard.write_all(b"cat /etc/sh\t\r")?;
    expect("old\r\n");
    keyboard.write_all(b"echo ready; sleep 1000\r")?;
    expect("\nready\r\n");
    keyboard.write_all(b"\x03")?;
    expect("interrupted");
    keyboard.write_all(b"mkdir typed\r\x04")?;
    assert!(quod.wait()?.success());
    assert!(here.debugfs("-R", "ls /")?.contains("typed"));
    Ok(())
}
