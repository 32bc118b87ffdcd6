//! Quod and Linux take turns at the same random operations on one ext filesystem. Each operation
//! must succeed or fail as it does when Linux does them all, and the trees must then agree.
//!
//! The journal is left unreplayed on the first pass in each direction, so each replays the other's.

mod listing;
mod odd;
mod operations;

use anyhow::Result;
use quod_fs::{FileSystem, Options};
use quod_runtime::Runtime;
use quod_tests::filesystems::{FileDisk, Image};

use self::odd::{
    linux_can_change_an_inline_directory_after_quod,
    linux_reads_odd_ext_filesystems_as_their_table_says, replays_the_rarer_journals_of_linux,
};
use self::operations::Operation;
use crate::harness::{Lab, scenarios};

scenarios![Xen: [
    takes_turns_with_linux_on_ext,
    linux_reads_odd_ext_filesystems_as_their_table_says,
    replays_the_rarer_journals_of_linux,
    linux_can_change_an_inline_directory_after_quod,
]];

/// mke2fs's options, and whether the disk can be handed over while it is still mounted.
const LAYOUTS: [(&str, bool); 10] = [
    ("-t ext4", true),
    ("-t ext4 -b 4096", true),
    ("-t ext4 -O inline_data", true),
    ("-t ext4 -O meta_bg,large_dir,^resize_inode -g 256", true),
    (
        "-t ext4 -O ^metadata_csum,^64bit,^flex_bg,^orphan_file,uninit_bg -I 128",
        true,
    ),
    ("-t ext4 -O sparse_super2,fast_commit -b 2048", false),
    ("-t ext4 -O ^has_journal", false),
    ("-t ext3", true),
    ("-t ext2 -O ^dir_index", false),
    ("-t ext2 -O ^filetype,^sparse_super,^resize_inode", false),
];
const TURNS: usize = 4;
const OPERATIONS_IN_A_TURN: usize = 150;

fn takes_turns_with_linux_on_ext(lab: &Lab) -> Result<()> {
    let rounds = std::env::var("QUOD_FS_SEEDS").map_or(Ok(1), |count| count.parse())?;
    let script = lab.write(include_str!("linux/operate.pl"))?;
    for seed in 0..rounds * LAYOUTS.len() {
        let (options, unclean) = LAYOUTS[seed % LAYOUTS.len()];
        println!("seed {seed}: mke2fs {options}");
        let operations = operations::random(seed as u64, TURNS * OPERATIONS_IN_A_TURN);
        let linux = Linux {
            lab,
            script: &script,
        };
        let blank = Image::make(&format!("mke2fs -N 1024 {options}"), 10);
        let (expected, tree) = linux.turn(&Image::holding(&blank.bytes()), &operations, false)?;

        let (mut image, mut results) = (blank, String::new());
        for (turn, part) in operations.chunks(OPERATIONS_IN_A_TURN).enumerate() {
            let unclean = unclean && turn < 2;
            if turn % 2 == 0 {
                results += &quod_turn(&mut image, part, unclean)?.0;
                continue;
            }
            let (done, seen) = linux.turn(&image, part, unclean)?;
            results += &done;
            let (_, ours) = quod_turn(&mut Image::holding(&image.bytes()), &[], false)?;
            assert_same(&ours, &seen, "Quod reads what Linux does not");
        }
        let mut pairs = operations.iter().zip(results.chars().zip(expected.chars()));
        let odd = pairs.find(|(_, (ours, theirs))| ours != theirs);
        assert!(odd.is_none(), "here, and in Linux alone: {odd:?}");
        assert!(expected.matches('1').count() > operations.len() / 4);
        let (_, ours) = quod_turn(&mut image, &[], false)?;
        assert_same(&ours, &tree, "the tree is not what Linux makes alone");
    }
    Ok(())
}

#[track_caller]
fn assert_same(ours: &str, theirs: &str, complaint: &str) {
    let odd = ours.lines().zip(theirs.lines()).find(|(a, b)| a != b);
    assert!(odd.is_none(), "{complaint}: {odd:#?}");
    assert_eq!(ours.lines().count(), theirs.lines().count(), "{complaint}");
}

/// Returns a digit for each operation, 1 if it succeeded, and a listing of the tree.
fn quod_turn(image: &mut Image, part: &[Operation], unclean: bool) -> Result<(String, String)> {
    let runtime = Runtime::simulated();
    let (disk, _) = FileDisk::open(&runtime, &image.path(), 512);
    let mut still_mounted = None;
    let turn = runtime.run(async {
        // The log is emptied once its blocks take a quarter of the cache, and an unclean turn must
        // leave something to replay.
        let options = match unclean {
            true => Options::default().cache_bytes(4 << 20),
            false => Options::default(),
        };
        let files = FileSystem::mount(&disk, &options).await?;
        assert_eq!(files.read_only(), None);
        let mut results = String::new();
        for operation in part {
            let done = operation.apply(&files).await.is_ok();
            results.push(if done { '1' } else { '0' });
        }
        let listing = listing::list(&files).await?;
        files.sync().await?;
        still_mounted = unclean.then(|| Image::holding(&image.bytes()));
        files.unmount().await?;
        Ok::<_, quod_fs::Error>((results, listing))
    });
    let turn = turn.map_err(|error| anyhow::anyhow!("{error}"))?;
    image.check();
    if let Some(copy) = still_mounted {
        assert!(copy.debugfs("logdump").contains("commit block"));
        *image = copy;
    }
    Ok(turn)
}

struct Linux<'a> {
    lab: &'a Lab,
    script: &'a str,
}

impl Linux<'_> {
    /// As [`quod_turn`]. An unclean turn also leaves an orphan: a removed file that is still open.
    fn turn(&self, image: &Image, part: &[Operation], unclean: bool) -> Result<(String, String)> {
        let (lab, script) = (self.lab, self.script);
        let lines = String::from_iter(part.iter().map(|it| format!("{it}\n")));
        let (disk, lines) = (lab.upload(image.path())?, lab.write(lines)?);
        let end = if unclean {
            format!(
                "exec 7>{disk}.d/open; echo gone >&7; rm {disk}.d/open; sync -f {disk}.d
                 cp {disk} {disk}.out; exec 7>&-; umount {disk}.d"
            )
        } else {
            format!("umount {disk}.d; mv {disk} {disk}.out")
        };
        let output = lab.sh(&format!(
            "mkdir {disk}.d; mount -t ext4 -o loop,errors=remount-ro {disk} {disk}.d
             perl {script} {disk}.d <{lines}
             {end}"
        ))?;
        lab.download(&format!("{disk}.out"), image.path())?;
        lab.sh(&format!("rm -f {disk} {disk}.out"))?;
        let (results, listing) = output.split_once('\n').unwrap_or_default();
        Ok((results.into(), listing.into()))
    }
}
