mke2fs -q -t ext4 data 8M
writes() { quod run --host xl --disk "$1" -- lsblk; }
reads() { quod run --host xl --input "$1" -- lsblk; }

sleep 1000 3>>data &
fails "process $! (sleep) has it open for writing" reads data
kill $!
wait $! || :
fails 'given twice' quod run --host xl --disk data --disk data -- lsblk
fails 'neither a file nor a block device' reads /dev/null

device=$(losetup -f --show data)
fails "attached to $device" reads data
mkdir mounted
mount $device mounted
fails 'in use in dom0' reads $device
mount -o remount,ro mounted
fails 'in use in dom0' writes $device
reads $device
umount mounted

other() {
    cat >other.cfg <<END
name = "other"
type = "pvh"
kernel = "/usr/lib/quod/quod.elf"
memory = 32
shadow_memory = 4
disk = ["format=raw,vdev=xvda,access=$1,target=$device"]
END
    xl create -e other.cfg
}
# blkback complains if the guest was still connecting, and xl leaves that in xenstore.
destroy_other() {
    local id=$(xl domid other)
    xl destroy other
    xenstore-rm /local/domain/0/error/backend/vbd/$id 2>/dev/null || :
}
other rw
fails '(other)' reads $device
destroy_other
other ro
fails '(other)' writes $device
reads $device
destroy_other

# Xen's own script sees our guests in turn.
sleeper --disk $device -- 'flush xvda'
if other rw; then false; fi
kill -TERM $run
ends_with interrupted
losetup -d $device
