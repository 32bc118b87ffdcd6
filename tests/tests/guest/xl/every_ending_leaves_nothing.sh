qemu-img create -qf qed data.qed 64M
head -c 1000 /dev/zero >odd
disks='--input odd --disk data.qed'
domain() { xl list | awk '/^quod-/ { print $1 }'; }
# Writes the key that blkback does when a domain is destroyed while its disks connect.
complain() { xenstore-write /local/domain/0/error/backend/vbd/$(xl domid $(domain))/51712/error 22; }

fails 'timed out' quod run --host xl --timeout 15 $disks -- 'mkfs ext4 xvdb.qed; sleep 1000'
qemu-img check data.qed
nothing_is_left

sleeper $disks -- 'mount xvdb /d; write /d/note kept'
kill -HUP $run
ends_with interrupted
[ "$(quod disk cat data.qed /note)" = kept ]
nothing_is_left

# A guest that does not answer is destroyed at the second signal.
sleeper $disks -- 'flush xvdb'
xl pause $(domain)
kill -INT $run
kill -TERM $run
ends_with destroyed
nothing_is_left

sleeper $disks -- 'flush xvdb'
complain
xl destroy $(domain)
ends_with 'no exit status'
nothing_is_left

# With its guard killed too, the next run clears it and can have its disks.
sleeper $disks -- 'flush xvdb'
complain
kill -9 $(cat /proc/$run/task/*/children) $run
wait $run || :
[ "$(domain)" != '' ]
quod run --host xl $disks -- lsblk
nothing_is_left

for moment in 0.1 0.3 0.6 1 1.5 2.5; do
    quod run --host xl $disks -- 'sleep 1000' >log 2>&1 &
    sleep $moment
    kill -9 $!
    wait $! || :
    quod run --host xl $disks -- lsblk >out
    soon is_clean
done
