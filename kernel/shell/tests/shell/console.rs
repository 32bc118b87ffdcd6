//! Command lists, scripts, the prompt, and interruption.

use quod_shell::Exit;

use crate::faulty::Faulty;
use crate::rig::{MIB, Rig};

/// A machine with a slow 64 GiB disk, on which every one of [`ENDLESS`] would take hours.
fn slow() -> Rig {
    let (rig, _) = Rig::with_disks([64 << 10]);
    Faulty::attach(&rig, "sda", rig.ram(64 << 30))
        .delay
        .set(std::time::Duration::from_millis(300));
    rig.storage.announce("sdb").unwrap();
    rig
}

const ENDLESS: [&str; 12] = [
    "sleep 9999",
    "wait xvdz 9999",
    "mount sdb /d",
    "repeat 1T help poweroff",
    "try repeat 1T sleep 1",
    "sha256 sda",
    "cp sda xvda",
    "fill sda 0 64G 1",
    "zero sda 0 64G",
    "format sda",
    "bench sda rw=read runtime=9999",
    "bench sda rw=write runtime=9999 verify=1",
];

#[test]
fn commands_stop_at_the_first_failure() {
    let (exit, output) = Rig::new().run(Some("echo a;echo 'b;  c'; nope; echo d"), None);
    let error = "error: unknown command \"nope\"; `help` lists the commands";
    assert_eq!(
        (exit, output),
        (Exit::Failure, format!("a\nb;  c\n{error}\n"))
    );
}

#[test]
fn poweroff_and_reboot_end_the_list() {
    for (command, exit) in [
        ("poweroff", Exit::Success),
        ("repeat 1T reboot", Exit::Reboot),
    ] {
        let outcome = Rig::new().run(Some(&format!("{command}; echo a\necho 'b")), None);
        assert_eq!(outcome, (exit, String::new()));
    }
}

#[test]
fn a_script_names_the_line_that_failed() {
    let script = "\u{feff}# set up\r\n\r\necho a # note\r\nsleep x\r\necho b";
    let saved = Vec::from_iter(script.encode_utf16().flat_map(u16::to_le_bytes));
    let (exit, output) = Rig::new().run(None, Some(&saved));
    assert_eq!(exit, Exit::Failure);
    assert!(
        output.starts_with("a\nerror: line 4: sleep: SECONDS is \"x\""),
        "{output}"
    );
    assert_eq!(Rig::new().run(Some("echo c"), Some(&saved)).1, "c\n");
}

#[test]
fn commands_wrap_other_commands() {
    let rig = Rig::new();
    assert_eq!(rig.ok("repeat 2 echo 'a;b'"), "a;b\na;b\n");
    assert!(rig.ok("time sleep 2.5").starts_with("time: 2.5"));
    assert!(
        rig.ok("try umount /d; echo on")
            .ends_with("mount points: none\non\n")
    );
    assert!(
        rig.ok("counters")
            .starts_with("uptime-us: 1500000\nhypercalls: 0\n")
    );
}

#[test]
fn every_command_has_help_and_a_place_in_the_manual() {
    let rig = Rig::new();
    let manual = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../docs/commands.md"
    ));
    let manual = manual.unwrap().replace("\\|", "|");
    let overview = rig.ok("help");
    assert!(overview.lines().all(|line| line.len() <= 80), "{overview}");
    for line in overview.lines().take_while(|line| !line.is_empty()) {
        let name = line.split(' ').next().unwrap();
        let help = rig.ok(&format!("help {name}"));
        assert!(help.starts_with(&format!("usage: {name}")));
        for usage in help.lines().filter_map(|line| line.strip_prefix("usage: ")) {
            assert!(manual.contains(usage), "docs/commands.md lacks {usage}");
        }
    }
    assert_eq!(rig.ok("qed check --help"), rig.ok("help qed check"));
}

#[test]
fn the_prompt_carries_on_after_an_error() {
    let rig = Rig::new();
    rig.type_after(1.0, "echo a\rnope\r");
    rig.type_after(2.0, "\x1b[A\x1b[A\rpoweroff\r");
    let (exit, output) = rig.run(None, None);
    let lines = Vec::from_iter(
        output
            .lines()
            .skip(1)
            .map(|line| line.split(';').next().unwrap()),
    );
    let error = "error: unknown command \"nope\"";
    let expected = [
        "quod> echo a",
        "a",
        "quod> nope",
        error,
        "quod> echo a",
        "a",
        "quod> poweroff",
    ];
    assert_eq!((exit, lines), (Exit::Success, expected.into()));
}

#[test]
fn tab_completes_commands_disks_and_paths() {
    let (rig, _) = Rig::with_disks([2]);
    rig.ok("mkfs fat xvda; mount xvda /data; mkdir '/data/my dir'; write '/data/my dir/né' found");
    rig.console
        .type_keys("ca\t/\tm\t\t\rfl\tx\t\rre\t\x15poweroff\r");
    let (_, output) = rig.run(None, None);
    assert!(
        output.contains("> cat \"/data/my dir/né\" \nfound\n"),
        "{output}"
    );
    assert!(output.contains("> flush xvda \n"), "{output}");
    assert!(
        output.contains("> re\nrebind  reboot  repeat\n"),
        "{output}"
    );
}

#[test]
fn ctrl_c_interrupts_any_long_command_and_drops_what_was_typed_ahead() {
    for command in ENDLESS {
        let rig = slow();
        rig.console.type_keys(&format!("{command}; echo skipped\r"));
        rig.type_after(0.4, "echo dropped\r\x03echo alive\rpoweroff\r");
        let (exit, output) = rig.run(None, None);
        let end = "interrupted\nquod> echo alive\nalive\nquod> poweroff\n";
        assert!(
            exit == Exit::Success && output.ends_with(end),
            "{command}\n{output}"
        );
        assert!(!output.contains("\nskipped") && !output.contains("dropped"));
    }
}

#[test]
fn a_shutdown_request_ends_any_long_command_and_everything_closes() {
    for command in ENDLESS {
        let rig = slow();
        let stopper = rig.shell.stopper();
        rig.after(0.4, async move { stopper.stop() });
        rig.fails(
            &format!("{command}; echo skipped"),
            "stopped by a shutdown request",
        );
        rig.block_on(rig.storage.close_all()).unwrap();
    }
}

#[test]
fn a_shutdown_request_is_no_failure_when_no_work_is_left() {
    for commands in [None, Some("sleep 9999")] {
        let rig = Rig::new();
        let stopper = rig.shell.stopper();
        rig.after(1.0, async move { stopper.stop() });
        assert_eq!(rig.run(commands, None).0, Exit::Success);
    }
}

#[test]
fn a_long_copy_shows_progress_at_the_prompt_only() {
    let (rig, _) = Rig::with_disks([4]);
    Faulty::attach(&rig, "sda", rig.ram(4 * MIB))
        .delay
        .set(std::time::Duration::from_secs(1));
    assert_eq!(rig.ok("cp sda xvda"), "");
    rig.console.type_keys("cp sda xvda\rpoweroff\r");
    let (_, output) = rig.run(None, None);
    assert!(
        output.contains(" of 4 MiB (") && output.contains("iB/s\x1b[K\r"),
        "{output}"
    );
    assert!(output.ends_with("\r\x1b[K\rquod> poweroff\n"), "{output:?}");
}

#[test]
fn a_redirection_is_text_and_gets_a_hint_at_the_prompt() {
    let rig = Rig::new();
    assert_eq!(rig.ok("echo a > /d/b"), "a > /d/b\n");
    rig.console.type_keys("echo a '>' b\recho a >/d/b\rexit\r");
    let (_, output) = rig.run(None, None);
    assert!(
        output.contains("\na >/d/b\nhint: > is plain text"),
        "{output}"
    );
    assert_eq!(output.matches("hint:").count(), 1);
}
