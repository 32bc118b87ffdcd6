//! What reaches a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::Result;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

use crate::folder::Folder;

/// Starts `quod disk` with its output on a terminal, and returns that terminal's screen too.
fn start(here: &Folder, words: &str) -> Result<(Child, File)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = openpt(flags)?;
    unlockpt(&screen)?;
    let (mut quod, terminal) = (here.command(words), ioctl_tiocgptpeer(&screen, flags)?);
    quod.stdout(terminal.try_clone()?).stderr(terminal);
    Ok((quod.stdin(Stdio::piped()).spawn()?, screen.into()))
}

/// All that is still to come on `screen`.
fn finish((mut quod, mut screen): (Child, File)) -> Result<String> {
    drop(quod.stdin.take());
    let mut shown = Vec::new();
    // A terminal ends with an error.
    _ = screen.read_to_end(&mut shown);
    assert!(quod.wait()?.success(), "{}", shown.escape_ascii());
    Ok(String::from_utf8(shown)?)
}

#[test]
fn an_untrusted_image_cannot_steer_it() -> Result<()> {
    let here = Folder::new()?;
    here.write("tree/note", "a\x1b]0;title\x07\u{9b}\n")?;
    here.write("tree/\x1b[2J", "")?;
    here.tool("mke2fs -q -d tree raw 1M")?;
    let shown = |words| finish(start(&here, words)?);
    assert_eq!(shown("cat raw /note")?, "a\x1b]0;title\x07\u{9b}\r\n");
    let spelled = "a\\x1b]0;title\\x07\\u{9b}\r\n";
    assert_eq!(shown("cat raw /note --untrusted")?, spelled);
    assert_eq!(shown("sh raw --ro -- cat /note")?, spelled);
    for words in ["ls raw", "ls raw -l", "sh raw --ro -- find /"] {
        let text = shown(words)?;
        assert!(
            text.contains("\\x1b[2J") && !text.contains('\x1b'),
            "{text}"
        );
    }
    Ok(())
}

#[test]
fn long_work_shows_a_line_of_progress_and_takes_it_away() -> Result<()> {
    let here = Folder::new()?;
    here.tool("mkfs.fat -C raw 1024")?;
    let (mut quod, mut screen) = start(&here, "write raw /slow")?;
    // The line is due after a second of the tool's own time.
    while rustix::io::ioctl_fionread(&screen)? == 0 {
        quod.stdin.as_mut().unwrap().write_all(&[0; 1024])?;
        std::thread::sleep(Duration::from_millis(50));
    }
    let mut first = [0; 11];
    screen.read_exact(&mut first)?;
    assert_eq!(&first, b"\r\x1b[KCopied ");
    let rest = finish((quod, screen))?;
    assert!(rest.ends_with(" KiB\r\x1b[K"), "{rest:?}");
    Ok(())
}
