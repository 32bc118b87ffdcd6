//! A running guest.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::domain::Domain;
use super::host::DEFAULT_LIMIT;
use super::{Config, Disk, Ending, Host, HostKind, Job, Outcome, last_lines, qemu_xen};

/// How often a wait for the console looks whether the guest has gone.
const GLANCE: Duration = Duration::from_millis(20);

/// A running guest. Dropping it destroys the guest.
pub struct Guest {
    /// The guest on real Xen, with its host. QEMU's emulation has only the `console` job.
    xen: Option<(Host, Domain)>,
    console: Job,
    /// Copies its input to the console of the domain with this id.
    keyboard: Option<(u32, Job)>,
    /// How much of the console has been returned by `wait_for` or `next_output`.
    seen: usize,
    /// How much of it was printed on earlier hosts.
    printed_elsewhere: usize,
    ending: Option<Ending>,
    log: PathBuf,
}

impl Guest {
    pub(super) fn start(host: &Host, config: &Config) -> Result<Self> {
        let name = host.new_name("guest");
        let log = host.logs().join(format!("{name}.log"));
        if host.kind() == HostKind::QemuXen {
            return Self::watch(qemu_xen::start_nested(host, config)?, log);
        }
        let mut domain = Domain::new(host, &name, config);
        let mut guest = Self::watch(follow(host, &domain), log)?;
        domain.create()?;
        guest.xen = Some((host.clone(), domain));
        Ok(guest)
    }

    /// Starts a guest with no lab, where [`kvm_emulates_xen`](super::kvm_emulates_xen).
    pub fn start_on_kvm(config: &Config, logs: &Path) -> Result<Self> {
        let console = qemu_xen::start_here(config)?;
        Self::watch(console, logs.join("guest.log"))
    }

    fn watch(console: Job, log: PathBuf) -> Result<Self> {
        fs::create_dir_all(log.parent().unwrap_or(&log))?;
        console.recorder.log_to(File::create(&log)?);
        Ok(Self {
            xen: None,
            console,
            keyboard: None,
            seen: 0,
            printed_elsewhere: 0,
            ending: None,
            log,
        })
    }

    /// All that the guest has printed so far, without carriage returns.
    pub fn console(&self) -> String {
        plain(&self.console.recorder.now().output)
    }

    /// Waits until the guest prints `text`, after whatever the last call matched.
    ///
    /// Returns the output from that point up to the end of `text`, without carriage returns.
    pub fn wait_for(&mut self, text: &str) -> Result<String> {
        let (start, began) = (self.seen, Instant::now());
        let (mut found, limit) = (Vec::new(), self.console.stretch(DEFAULT_LIMIT));
        loop {
            let Some(output) = self.next_output()? else {
                bail!(self.trouble(&format!("stopped without printing {text:?}")));
            };
            for (index, &byte) in output.iter().enumerate() {
                found.extend((byte != b'\r').then_some(byte));
                if found.ends_with(text.as_bytes()) {
                    self.seen -= output.len() - index - 1;
                    return Ok(plain(&found));
                }
            }
            if began.elapsed() > limit {
                self.seen = start;
                bail!(self.trouble(&format!("did not print {text:?} in {limit:?}")));
            }
        }
    }

    /// Waits a moment for more output, and returns it as it is. `None` comes after the last.
    pub fn next_output(&mut self) -> Result<Option<Vec<u8>>> {
        let ended = self.has_ended()?;
        let recorder = &self.console.recorder;
        let record = recorder.wait(GLANCE, |record| record.output.len() > self.seen);
        let output = record.output[self.seen..].to_vec();
        self.seen += output.len();
        Ok((!ended || !output.is_empty()).then_some(output))
    }

    /// Types `keys` on the guest's console. Enter is `\r`.
    pub fn type_keys(&mut self, keys: impl AsRef<[u8]>) {
        let Some((host, domain)) = &self.xen else {
            return self.console.send(keys.as_ref());
        };
        self.keyboard.take_if(|(id, _)| *id != domain.id);
        let (_, keyboard) = self.keyboard.get_or_insert_with(|| {
            let key = format!("/local/domain/{}/console/tty", domain.id);
            let copy = format!("until tty=$(xenstore-read {key}) && [ $tty ]; do sleep 0.2; done");
            (domain.id, host.spawn(&format!("{copy}; exec cat >$tty")))
        });
        keyboard.send(keys.as_ref());
    }

    /// Waits until the guest has stopped and its disks are released.
    pub fn wait(mut self) -> Result<Outcome> {
        let (began, limit) = (Instant::now(), self.console.stretch(DEFAULT_LIMIT));
        while self.next_output()?.is_some() {
            if began.elapsed() > limit {
                bail!(self.trouble(&format!("did not stop in {limit:?}")));
            }
        }
        let ending = self.ending.unwrap_or(Ending::Unknown);
        Ok(Outcome::new(self.console(), ending, self.log))
    }

    /// Stops the guest at once, as a power cut would.
    pub fn destroy(self) -> Result<Outcome> {
        match &self.xen {
            Some((_, domain)) => domain.destroy()?,
            None => self.console.kill(),
        }
        self.wait()
    }

    /// The guest's domain id, which changes when it is restored or migrated.
    pub fn domid(&self) -> u32 {
        self.xen.as_ref().map_or(1, |(_, domain)| domain.id)
    }

    /// The guest's name in xl.
    pub fn name(&self) -> &str {
        self.xen
            .as_ref()
            .map_or("guest", |(_, domain)| &domain.name)
    }

    /// Runs `xl VERB NAME`, such as `pause`, `shutdown` or `sysrq {} s`; `{}` places the name.
    pub fn xl(&mut self, verb: &str) -> Result<String> {
        let (host, domain) = self.on_xen()?;
        match verb.contains("{}") {
            true => host.sh(&format!("xl {}", verb.replace("{}", &domain.name))),
            false => host.sh(&format!("xl {verb} {}", domain.name)),
        }
    }

    /// Plugs in a disk.
    pub fn attach(&mut self, disk: Disk) -> Result<()> {
        self.on_xen()?.1.attach(disk)
    }

    /// Unplugs the disk with this [`Disk::vdev`].
    pub fn detach(&mut self, vdev: &str) -> Result<()> {
        self.on_xen()?.1.detach(vdev)
    }

    /// Runs `xl save`, and returns the path of the saved image in the host.
    pub fn save(&mut self) -> Result<String> {
        self.on_xen()?.1.save()
    }

    /// Runs `xl restore`, and attaches pvSCSI disks again.
    pub fn restore(&mut self, image: &str) -> Result<()> {
        self.on_xen()?.1.restore(image)
    }

    /// Like [`Guest::restore`], but with the disks of `config`.
    pub fn restore_as(&mut self, image: &str, config: &Config) -> Result<()> {
        self.on_xen()?.1.config = config.clone();
        self.restore(image)
    }

    /// Migrates the guest live to the same host, and attaches pvSCSI disks again.
    pub fn migrate(&mut self) -> Result<()> {
        self.on_xen()?.1.migrate()
    }

    /// Migrates the guest live to the `other` host of a [pair](Host::boot_pair), which has
    /// `address`. Its disks must have the same paths there.
    pub fn migrate_to(&mut self, other: &Host, address: &str) -> Result<()> {
        let domain = &mut self.on_xen()?.1;
        domain.migrate_to(other, address)?;
        let console = follow(other, domain);
        self.finish_console()?;
        let earlier = std::mem::take(&mut self.console.recorder.now().output);
        self.printed_elsewhere = earlier.len();
        console.recorder.now().output.splice(..0, earlier);
        console.recorder.log_to(File::create(&self.log)?);
        (self.console, self.keyboard) = (console, None);
        self.on_xen()?.0 = other.clone();
        Ok(())
    }

    /// Stops following the console. Whatever the follower had not yet read is still in the file.
    fn finish_console(&self) -> Result<()> {
        let (host, domain) = self.xen.as_ref().context("only xl keeps a console")?;
        self.console.kill();
        self.console.wait(DEFAULT_LIMIT)?;
        let next = self.console.recorder.now().output.len() - self.printed_elsewhere + 1;
        let rest = host.spawn(&format!("tail -c +{next} {}", domain.console_log()));
        rest.output(DEFAULT_LIMIT)?;
        self.console.recorder.output(&rest.recorder.now().output);
        Ok(())
    }

    fn on_xen(&mut self) -> Result<&mut (Host, Domain)> {
        self.xen.as_mut().context("QEMU's emulation has no xl")
    }

    /// Whether the guest has gone and its console is complete.
    fn has_ended(&mut self) -> Result<bool> {
        if self.ending.is_some() {
            return Ok(true);
        }
        match &self.xen {
            Some((_, domain)) => {
                self.ending = domain.ending();
                if self.ending.is_some() {
                    self.finish_console()?;
                }
            }
            None if self.console.is_running() => {}
            None => {
                let qemu = self.console.wait(Duration::ZERO)?;
                if qemu.status == 1 {
                    bail!("QEMU failed: {}", qemu.errors.trim_end());
                }
                self.ending = Some(Ending::Unknown);
            }
        }
        Ok(self.ending.is_some())
    }

    fn trouble(&self, what: &str) -> String {
        let (log, tail) = (self.log.display(), last_lines(&self.console()));
        format!("the guest {what}; {log} ends:\n{tail}")
    }
}

/// A job that prints the console of `domain` as `host` logs it.
fn follow(host: &Host, domain: &Domain) -> Job {
    let file = domain.console_log();
    host.spawn(&format!(": >>{file}; exec tail -c +1 -f {file}"))
}

fn plain(console: &[u8]) -> String {
    String::from_utf8_lossy(console).replace('\r', "")
}
