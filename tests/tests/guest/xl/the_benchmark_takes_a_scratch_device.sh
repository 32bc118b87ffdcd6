# `chores` is what `cargo xtask` runs, and `cache` holds the lab as it would on any Debian.
export QUOD_CACHE=$PWD/cache
truncate -s 65M scratch
device=$(losetup -f --show scratch)
bench() { ./chores bench --host xl --kernel /usr/lib/quod/quod.elf --out results --quick "$@"; }

fails --device bench
fails 'not a block device' bench --device scratch
fails 'nothing was written' bench --device $device <<<yes
mke2fs -q -t ext4 $device
mkdir mounted
mount $device mounted
fails 'in use' bench --device $device <<<$device
umount mounted
e2fsck -fn $device

echo kept | dd of=$device bs=1M seek=64 conv=fsync status=none
bench --device $device write-1M <<<$device | tee out
for side in Quod Linux 'Linux tuned' 'Linux io_uring' dom0; do
    says "\"$side\"" results/results.json
done
says blkback/write-1M-d4 out
cmp -n 4 -i 64M:0 $device - <<<kept
losetup -d $device
