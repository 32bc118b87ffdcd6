make_customer
[ "$(quod disk cat --host xl customer.qcow2 /etc/hostname)" = customer ]
quod disk ls --host xl --json customer.qcow2 /etc >out
says '"shadow"' out
quod disk info --host xl --json customer.qcow2 >out
says qcow2 out
quod disk check --host xl customer.qcow2
fails missing quod disk cat --host xl customer.qcow2 /missing
fails max-bytes quod disk get --host xl --max-bytes 100k customer.qcow2 /var small

# No name in an image is followed, and the overlay gets room.
qemu-img create -qf qed -b customer.qcow2 -F qcow2 mine.qed
fails customer.qcow2 quod disk ls --host xl mine.qed /
mine='--host xl --backing customer.qcow2 mine.qed'
echo 'root:!' | quod disk write $mine /etc/shadow
quod disk put --owner 7:8 --mode 600 $mine tree/etc/hostname /etc/name
quod disk sh $mine -- 'mkdir /new; rm /etc/link'
echo 'mkdir /typed' | quod disk sh $mine
qemu-img check mine.qed
qemu-img convert mine.qed mine.raw
e2fsck -fn mine.raw

mkdir mounted
device=$(losetup -f --show mine.raw)
mount -o ro $device mounted
[ "$(stat -c '%u:%g %a' mounted/etc/{shadow,name})" = $'0:42 640\n7:8 600' ]
[ "$(<mounted/etc/shadow)" = 'root:!' ]
[ -d mounted/new -a -d mounted/typed -a ! -L mounted/etc/link ]
umount mounted

# A tree that is larger than the guest's memory goes into a block device, and comes out again.
losetup -d $device
mkdir large
head -c 48M /dev/urandom >large/file
mke2fs -q -t ext4 volume 80M
device=$(losetup -f --show volume)
quod disk put --host xl $device large /large
quod disk get --host xl $device /large returned
cmp large/file returned/file
e2fsck -fn $device
losetup -d $device
