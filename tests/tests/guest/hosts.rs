//! What other toolstacks and hosts do to a guest, as far as xl can stage it.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use quod_tests::assert_fails;
use quod_xtask::build;
use quod_xtask::lab::{Config, Disk, Shell};

use crate::harness::{Lab, scenarios};
use crate::kernel::faults;

scenarios![Xen: [
    boots_as_xcp_ng_starts_it,
    boots_as_qubes_starts_it_and_keeps_to_its_memory,
    a_cpu_without_nx_gets_a_warning,
    shadow_paging_works_where_xen_has_it,
    boots_as_an_hvm_guest,
    all_memory_can_be_touched_whatever_maxmem_is,
    a_stalled_disk_is_sat_out,
]];

const MIB: u64 = 1 << 20;
/// Commands that prove a disk, the clock and the console.
const ROUND_TRIP: &str = "mkfs fat xvda; mount xvda /d; write /d/note kept; umount /d; sleep 0.1; \
    mount xvda /d; cat /d/note";

fn with_disk(lab: &Lab, config: Config) -> Result<Config> {
    Ok(config.disk(Disk::blkback(&lab.blank(8 * MIB)?)))
}

fn memory_total(shell: &mut Shell) -> Result<u64> {
    let counters = shell.ask("counters")?;
    let total = counters
        .lines()
        .find_map(|line| line.strip_prefix("memory-total:"));
    Ok(total.unwrap_or_default().trim().parse()?)
}

/// The stock kernel behind a stub that clears `memmap_entries` in the start info.
fn kernel_without_a_memory_map(lab: &Lab) -> Result<PathBuf> {
    const PT_LOAD: u32 = 1;
    const PT_NOTE: u32 = 4;
    const HEADER_SIZE: usize = 56;
    let mut elf = fs::read(lab.kernel(&build::Args::default())?)?;
    let word = |bytes: &[u8], at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
    let mut headers = elf[word(&elf, 32) as usize..][..usize::from(elf[56]) * HEADER_SIZE].to_vec();
    let of_type = |kind: u32| {
        let all = headers.chunks(HEADER_SIZE);
        all.filter(move |header| header.starts_with(&kind.to_le_bytes()))
    };
    let ends = of_type(PT_LOAD).map(|header| word(header, 24) + word(header, 40));
    let stub_address = ends.max().unwrap().next_multiple_of(4096);
    let entry_at = word(of_type(PT_NOTE).next().unwrap(), 8) as usize + 16;

    // movl $0, 48(%ebx); mov $entry, %eax; jmp *%eax
    let entry = &elf[entry_at..entry_at + 4];
    let stub = [&[0xc7, 0x43, 48, 0, 0, 0, 0, 0xb8], entry, &[0xff, 0xe0]].concat();
    elf[entry_at..entry_at + 8].copy_from_slice(&stub_address.to_le_bytes());
    let (offset, size) = (elf.len() as u64, stub.len() as u64);
    let executable_load = 5 << 32 | u64::from(PT_LOAD);
    let header = [
        executable_load,
        offset,
        stub_address,
        stub_address,
        size,
        size,
        1,
    ];
    headers.extend(header.map(u64::to_le_bytes).as_flattened());
    elf.extend(stub);
    elf.resize(elf.len().next_multiple_of(8), 0);
    let headers_at = elf.len() as u64;
    elf[32..40].copy_from_slice(&headers_at.to_le_bytes());
    elf[56] += 1;
    elf.extend(headers);

    let path = lab.path("no-map.elf");
    fs::write(&path, elf)?;
    Ok(path)
}

/// With no memory map in the start info, and the kernel's own file as the boot module.
fn boots_as_xcp_ng_starts_it(lab: &Lab) -> Result<()> {
    let kernel = kernel_without_a_memory_map(lab)?;
    let config = Config::new(&kernel).ramdisk(&lab.upload(&kernel)?);
    let mut shell = Shell::of_quod(lab.start(&with_disk(lab, config)?)?)?;
    assert!(shell.ask(ROUND_TRIP)?.contains("kept"));
    assert!((56 * MIB..64 * MIB).contains(&memory_total(&mut shell)?));
    Ok(())
}

/// With Linux's words on the command line, and `maxmem` far above `memory`.
fn boots_as_qubes_starts_it_and_keeps_to_its_memory(lab: &Lab) -> Result<()> {
    let config = (lab.quod()?.memory(16))
        .options("ro nomodeset console=hvc0 rd_NO_PLYMOUTH rd.plymouth.enable=0")
        .options("root=/dev/mapper/dmroot xen_privcmd.unrestricted swiotlb=2048")
        .setting("maxmem = 4000")
        .setting("shadow_memory = 40");
    let mut shell = Shell::of_quod(lab.start(&with_disk(lab, config)?)?)?;
    assert!((12 * MIB..16 * MIB).contains(&memory_total(&mut shell)?));
    shell.begin("ramdisk ram0 64M")?;
    assert!(shell.finish()?.contains("more than this guest can spare"));
    shell.ask("ramdisk ram0 9M; fill ram0 0 9M 1")?;

    // Saving touches every page that the guest has.
    let image = shell.guest.save()?;
    shell.guest.restore(&image)?;
    assert!(shell.ask("echo still here")?.contains("still here"));
    Ok(())
}

/// The guest has 8 MiB, and writes to every page of them before it gives up.
fn all_memory_can_be_touched_whatever_maxmem_is(lab: &Lab) -> Result<()> {
    for maxmem in [9, 256] {
        let config = faults(lab, "exhaust-memory")?.setting(&format!("maxmem = {maxmem}"));
        lab.run(&config)?.shows("error: out of memory")?;
    }
    Ok(())
}

fn a_cpu_without_nx_gets_a_warning(lab: &Lab) -> Result<()> {
    let config = lab
        .quod()?
        .commands(ROUND_TRIP)
        .setting("cpuid = \"host,nx=0\"");
    let outcome = lab.run(&with_disk(lab, config)?)?.success()?;
    outcome.shows("this CPU has no NX")?.shows("kept").map(drop)
}

/// Debian 12's Xen has it. Debian 13's is built without, and must say so instead of booting.
fn shadow_paging_works_where_xen_has_it(lab: &Lab) -> Result<()> {
    let config = lab.quod()?.commands(ROUND_TRIP).setting("hap = 0");
    let outcome = lab.run(&with_disk(lab, config)?);
    if lab.sh("xl info virt_caps")?.contains("shadow") {
        outcome?.success()?.shows("kept")?;
    } else {
        assert_fails(outcome, "Operation not supported");
    }
    Ok(())
}

fn boots_as_an_hvm_guest(lab: &Lab) -> Result<()> {
    let kernel = build::for_hvm(&lab.kernel(&build::Args::default())?);
    let config = (Config::new(kernel).commands(ROUND_TRIP))
        .setting("type = \"hvm\"")
        .setting("xen_platform_pci = 0")
        .setting("vga = \"none\"")
        .setting("vnc = 0");
    let outcome = lab.run(&with_disk(lab, config)?)?.success()?;
    outcome.shows("kept").map(drop)
}

fn a_stalled_disk_is_sat_out(lab: &Lab) -> Result<()> {
    let file = lab.blank(8 * MIB)?;
    lab.sh(&format!(
        "modprobe dm_mod
         dmsetup create stalls --table \"0 16384 linear $(losetup -f --show {file}) 0\"
         dmsetup mknodes"
    ))?;
    // The warning comes at half of this.
    let config = lab.quod()?.options("request-timeout=20");
    let config = config.disk(Disk::blkback("/dev/mapper/stalls"));
    let mut shell = Shell::of_quod(lab.start(&config)?)?;
    shell.ask("wait xvda")?;
    lab.sh("dmsetup suspend --nolockfs stalls")?;
    shell.begin(&format!("{ROUND_TRIP}; poweroff"))?;
    let warned = shell
        .guest
        .wait_for("xvda: the backend has not answered a request for 10 s");
    lab.sh("dmsetup resume stalls")?;
    warned?;
    let outcome = shell.guest.wait()?.success()?;
    outcome
        .shows("xvda: the backend is answering again")?
        .shows("\nkept")
        .map(drop)
}
