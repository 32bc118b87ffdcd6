//! An appliance's own tests, as its author would write them.

use std::time::Duration;

use quod::block::ByteOffset;
use quod::testing::Machine;
use quod::{Access, System};

#[test]
fn time_is_simulated_and_a_shutdown_ends_a_main_that_does_not_listen() {
    const DAY: Duration = Duration::from_secs(86_400);
    let machine = Machine::new().shut_down_after(2 * DAY);
    let patient = machine.boot(async |system: System| {
        let (booted, shutdown) = (system.wall_clock(), system.shutdown_requested());
        system.sleep(DAY).await;
        assert_eq!((system.uptime(), system.wall_clock()), (DAY, booted + DAY));
        shutdown.await;
        assert_eq!(system.uptime(), 2 * DAY);
        Ok(())
    });
    patient.unwrap();
    let endless = machine.boot(async |_| std::future::pending().await);
    assert!(
        endless
            .unwrap_err()
            .to_string()
            .contains("shut down before")
    );
    let ended = machine.boot(async |system: System| system.power_off().await);
    ended.unwrap();
}

#[test]
fn an_image_file_is_changed_in_place_only_if_it_is_writable() -> quod::Result {
    let path = format!(
        "{}/disk-{}",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    std::fs::write(&path, [1; 700])?;
    let change = async |system: System| {
        let device = system.storage().open_device("xvda", Access::Write).await?;
        let mut end = [9; 2];
        device.disk().read_at(ByteOffset(699), &mut end).await?;
        assert_eq!(end, [1, 0]);
        Ok(device.disk().write_at(ByteOffset(1), &[2]).await?)
    };
    let boot = |access| {
        Machine::new()
            .image_file("xvda", &path, access)
            .boot(change)
    };
    assert_eq!(
        boot(Access::Read).unwrap_err().to_string(),
        "xvda is read-only"
    );
    boot(Access::Write)?;
    assert_eq!(std::fs::read(&path)?[..3], [1, 2, 1]);

    std::fs::remove_file(&path)?;
    assert!(boot(Access::Read).unwrap_err().to_string().contains(&path));
    Ok(())
}

#[test]
fn the_shell_runs_its_commands_on_a_ram_disk_that_conforms() -> quod::Result {
    let shell = async |system: System| system.shell().await;
    let machine = Machine::new().ram_disk("xvda", 2 << 20);
    machine.boot(async |system: System| {
        let device = system.storage().open_device("xvda", Access::Write).await?;
        Ok(quod::block::conformance::run(device.disk()).await?)
    })?;
    // With no keyboard, the prompt ends at once.
    machine.boot(shell)?;
    let machine = machine.arguments("fill xvda 0 512 7; nonsense");
    assert!(machine.boot(shell).is_err());
    machine.boot(async |system: System| {
        let (device, mut byte) = (system.storage().open_device("xvda", Access::Read), [0]);
        device
            .await?
            .disk()
            .read_at(ByteOffset(511), &mut byte)
            .await?;
        assert_eq!(byte, [7]);
        Ok(())
    })
}

/// That this compiles is half of the test: the names must not be ambiguous.
mod printing {
    use quod::{print, println};

    mod tests {
        use super::*;

        #[test]
        fn the_macros_can_be_imported_with_a_glob() {
            let mut shown = 0;
            let mut next = || {
                shown += 1;
                shown
            };
            print!("{} ", next());
            println!("{}", next());
            assert_eq!(shown, 2);
        }
    }
}

#[test]
fn a_stream_is_the_socket_that_the_test_gave() -> quod::Result {
    use std::io::{Read as _, Write as _};

    use quod::io::{Read, Write};

    let (mut ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.write_all(b"ping")?;
    let machine = Machine::new().stream("echo", theirs);
    machine.boot(async |system: System| {
        assert!(system.stream("../quod/exit").await.is_err());
        let (mut stream, mut word) = (system.stream("echo").await?, [0; 4]);
        stream.read_exact(&mut word).await?;
        stream.write_all(&word.to_ascii_uppercase()).await?;
        Ok(stream.close().await?)
    })?;
    let mut answer = String::new();
    ours.read_to_string(&mut answer)?;
    assert_eq!(answer, "PING");
    Ok(())
}
