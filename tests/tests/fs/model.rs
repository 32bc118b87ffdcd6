//! Random work on each format as its own tools make it, on both sizes of sector.

use quod_fs::{Contents, Kind, probe};
use quod_tests::filesystems::{Image, Workload};
use quod_tests::random_bytes;

use crate::rig::{EXFAT, EXT2, EXT3, EXT4, FAT, Rig, seeds};

fn exercise(command: &str, mib: u64, sector: u32, kind: Kind, seed: u64) {
    println!("seed {seed}");
    let rig = Rig::over(Image::make(command, mib), sector);
    let found = rig.runtime.run(probe(&rig.disk)).unwrap();
    assert_eq!(found, Contents::FileSystem(kind));

    // Few long writes, or many short ones.
    let (steps, longest) = [(60, 512 << 10), (600, 16 << 10)][seed as usize % 2];
    let mut workload = Workload::new(seed << 16 | (mib + u64::from(sector)), longest);
    if kind != Kind::ExFat {
        let content = random_bytes(1, 300_001);
        rig.image.insert("From outside é.bin", &content);
        (workload.model).insert("/From outside é.bin".into(), Some(content));
    }
    for _ in 0..2 {
        rig.with(async |files| {
            assert_eq!((files.kind(), files.read_only()), (kind, None));
            for step in 0..steps {
                workload.step(files).await?;
                if step % 30 == 29 {
                    files.sync().await?;
                }
            }
            Ok(())
        });
    }
    rig.assert_holds(&workload.model);
}

macro_rules! formats {
    ($($name:ident: $command:expr, $mib:expr, $sector:expr, $kind:ident;)*) => {$(
        #[test]
        fn $name() {
            seeds().for_each(|seed| exercise($command, $mib, $sector, Kind::$kind, seed));
        }
    )*};
}

formats! {
    fat12: "mkfs.fat -F 12", 16, 512, Fat12;
    fat16: FAT, 64, 512, Fat16;
    fat32: FAT, 1024, 512, Fat32;
    fat32_with_the_smallest_clusters: "mkfs.fat -F 32", 40, 512, Fat32;
    fat_made_for_4kn: "mkfs.fat -S 4096", 256, 4096, Fat16;
    fat_with_small_sectors_on_4kn: FAT, 32, 4096, Fat16;
    exfat: EXFAT, 64, 512, ExFat;
    exfat_on_4kn: EXFAT, 300, 4096, ExFat;
    ext2: EXT2, 32, 512, Ext2;
    ext3: EXT3, 32, 512, Ext3;
    ext3_with_4k_blocks: EXT3, 600, 4096, Ext3;
    ext4_with_1k_blocks: EXT4, 64, 512, Ext4;
    ext4_with_1k_blocks_on_4kn: EXT4, 32, 4096, Ext4;
    ext4_with_4k_blocks: EXT4, 1024, 512, Ext4;
    ext4_with_4k_blocks_on_4kn: EXT4, 8192, 4096, Ext4;
    ext4_without_a_journal: "mke2fs -t ext4 -O ^has_journal", 32, 512, Ext4;
    ext4_from_before_checksums: "mke2fs -t ext4 -O ^metadata_csum,^64bit,uninit_bg -I 128", 32, 512, Ext4;
    ext4_with_many_small_groups: "mke2fs -t ext4 -g 512 -N 256 -O ^resize_inode", 32, 512, Ext4;
}
