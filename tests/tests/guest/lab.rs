//! The lab itself: if these fail, the other scenarios' verdicts mean little.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use anyhow::Result;
use quod_tests::random_bytes;
use quod_xtask::lab::*;

use crate::harness::{Lab, scenarios};

scenarios![
    Xen: [commands_report_status_and_time_out, sparse_files_travel_both_ways],
    QemuXen: [sparse_files_travel_both_ways],
];

fn commands_report_status_and_time_out(lab: &Lab) -> Result<()> {
    let job = lab.spawn("cat; echo oops >&2; exit 3");
    job.send(b"typed");
    let finished = job.wait(DEFAULT_LIMIT)?;
    assert_eq!(finished.status, 3);
    assert_eq!((&*finished.output, &*finished.errors), ("typed", "oops\n"));

    assert!(lab.sh("false | true").is_err());
    assert_eq!(lab.sh("seq 30000")?.lines().count(), 30_000);
    let late = lab.spawn("sleep 100").wait(Duration::from_millis(100));
    assert!(late.unwrap_err().to_string().contains("took over"));
    Ok(())
}

fn sparse_files_travel_both_ways(lab: &Lab) -> Result<()> {
    const FAR: u64 = 1 << 40;
    let (sent, returned) = (lab.path("a, 'b'"), lab.path("returned"));
    let data = random_bytes(1, 3_000_001);
    File::create(&sent)?.write_all_at(&data, FAR)?;
    lab.download(&lab.upload(&sent)?, &returned)?;

    let (file, mut copy) = (File::open(&returned)?, vec![0; data.len()]);
    file.read_exact_at(&mut copy, FAR)?;
    assert!(copy == data);
    assert_eq!(file.metadata()?.len(), FAR + data.len() as u64);
    assert!(file.metadata()?.blocks() < 8192);
    Ok(())
}
