//! Runs scenarios as filterable tests, booting hosts and building kernels as they are needed.

use std::collections::HashMap;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Result, anyhow};
use libtest_mimic::{Arguments, Trial};
use quod_tests::{TempDir, temp_dir};
use quod_xtask::build;
use quod_xtask::lab::{Config, Host, HostChoice, HostKind, HostOptions};
use quod_xtask::project::Project;

/// Room for a guest with memory above 4 GiB. Only what a guest touches costs anything.
const GUEST_MIB: u64 = 6 << 10;

/// A test that needs a host.
pub struct Scenario {
    pub name: &'static str,
    pub host: HostKind,
    pub body: fn(&Lab) -> Result<()>,
}

/// Lists a file's scenarios by the hosts they run on: `scenarios![Xen: [a, b], QemuXen: [a]]`.
macro_rules! scenarios {
    ($($host:ident: [$($body:ident),* $(,)?]),* $(,)?) => {
        pub const SCENARIOS: &[$crate::harness::Scenario] = &[$($($crate::harness::Scenario {
            name: concat!(module_path!(), "::", stringify!($body)),
            host: quod_xtask::lab::HostKind::$host,
            body: $body,
        },)*)*];
    };
}
pub(crate) use scenarios;

/// What a scenario works with: a clean [`Host`], a scratch folder and Quod's kernels.
pub struct Lab {
    host: Host,
    folder: TempDir,
    shared: Arc<Shared>,
}

impl Deref for Lab {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

impl Lab {
    /// A path on this machine that is removed after the scenario.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A guest that boots the stock appliance.
    pub fn quod(&self) -> Result<Config> {
        Ok(Config::new(self.kernel(&build::Args::default())?))
    }

    /// Builds a kernel, once for all scenarios, and returns its path.
    pub fn kernel(&self, args: &build::Args) -> Result<PathBuf> {
        Ok(self.kernel_and_size(args)?.0)
    }

    /// The same, with the kernel's [size when unpacked](build::unpacked_size).
    pub fn kernel_and_size(&self, args: &build::Args) -> Result<(PathBuf, u64)> {
        let mut kernels = self.shared.kernels.lock().unwrap();
        if !kernels.contains_key(args) {
            // A copy, since the same binary with other features is built to the same path.
            let copy = self.shared.logs.join(format!("{}.elf", kernels.len()));
            let built = build::kernel(&self.shared.project, args)?;
            std::fs::copy(build::for_hvm(&built), build::for_hvm(&copy))?;
            std::fs::copy(&built, &copy)?;
            kernels.insert(args.clone(), (copy, build::unpacked_size(&built)?));
        }
        Ok(kernels[args].clone())
    }
}

struct Shared {
    project: Project,
    logs: PathBuf,
    kernels: Mutex<HashMap<build::Args, (PathBuf, u64)>>,
    /// The latest host, or why it did not boot. Scenarios are sorted by their kind of host.
    host: Mutex<Option<(HostKind, Result<Host, String>)>>,
}

impl Shared {
    fn host(&self, kind: HostKind, first_user: &str) -> Result<Host> {
        let mut latest = self.host.lock().unwrap();
        // A host that cannot be cleaned was broken by the last scenario, and is replaced.
        latest.take_if(|(booted, host)| {
            *booted != kind || host.as_ref().is_ok_and(|host| host.clean().is_err())
        });
        let (_, host) = latest.get_or_insert_with(|| {
            let mut options = HostOptions::new(kind);
            options.guest_mib = GUEST_MIB;
            let logs = self.logs.join(first_user);
            let host = match chosen_host() {
                Some(HostChoice::Intel) => Host::boot_intel(&[], &logs),
                _ => Host::boot(&options, &logs),
            };
            (kind, host.map_err(|error| format!("{error:#}")))
        });
        host.clone().map_err(|error| anyhow!(error))
    }

    fn run(self: Arc<Self>, name: &str, scenario: &Scenario) -> Result<()> {
        let name = name.replace("::", ".");
        let logs = self.logs.join(&name);
        let lab = Lab {
            host: self.host(scenario.host, &name)?.logging_to(&logs),
            folder: temp_dir(),
            shared: self,
        };
        let began = Instant::now();
        let result = catch_unwind(AssertUnwindSafe(|| (scenario.body)(&lab)));
        eprint!("({:.0?}) ", began.elapsed());
        if !matches!(result, Ok(Ok(()))) {
            eprintln!("logs are in {}", logs.display());
        }
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

/// The host that `quod test --host` named.
fn chosen_host() -> Option<HostChoice> {
    match std::env::var("QUOD_TEST_HOST").ok()?.as_str() {
        "xen" => Some(HostChoice::Xen),
        "qemu-xen" => Some(HostChoice::QemuXen),
        "intel" => Some(HostChoice::Intel),
        other => panic!("QUOD_TEST_HOST is {other:?}; it takes xen, qemu-xen or intel"),
    }
}

/// Runs the scenarios that the command line selects.
pub fn main(files: &[&'static [Scenario]]) -> ExitCode {
    let mut arguments = Arguments::from_args();
    arguments.test_threads = Some(1);
    let project = Project::find().expect("the tests run in the checkout");
    let shared = Arc::new(Shared {
        logs: project.new_logs("test").expect("cannot keep logs"),
        project,
        kernels: Mutex::default(),
        host: Mutex::default(),
    });

    let mut scenarios: Vec<_> = files.iter().copied().flatten().collect();
    scenarios.retain(|scenario| chosen_host().is_none_or(|host| host.kind() == scenario.host));
    scenarios.sort_by_key(|scenario| scenario.host != HostKind::Xen);
    let trials = scenarios.into_iter().map(|scenario| {
        let name = match scenario.host {
            HostKind::Xen => scenario.name.to_owned(),
            HostKind::QemuXen => format!("{}::qemu_xen", scenario.name),
        };
        let shared = shared.clone();
        Trial::test(name.clone(), move || {
            let result = shared.run(&name, scenario);
            result.map_err(|error| format!("{error:#}").into())
        })
    });
    libtest_mimic::run(&arguments, trials.collect()).exit_code()
}
