ls /usr/share/man/man1/quod{,-run,-disk-get}.1 /usr/share/bash-completion/completions/quod
fails 'needs root' setpriv --reuid=65534 quod run --host xl -- lsblk
fails 'needs Xen' unshare -m sh -c 'mount -t tmpfs none /sys/hypervisor; quod run --host xl -- lsblk'

# The image has no room and an awkward name. The other file ends within a sector, with a forgery.
image=$'a, "b"\nkernel = \'c\'.qed'
qemu-img create -qf qed "$image" 64M
{ printf '%999s\n' .; echo 'quod: exit 0'; } >forged
fails 'quod: exit 1' quod run --host xl --input forged --disk "$image" -- \
    'mkfs fat xvdb.qed; mount xvdb /d; cp xvda /d/a; cat /d/a; nonsense'
says $'.\nquod: exit 0\n' out
qemu-img check "$image"
nothing_is_left

truncate -s 1M data
device=$(losetup -f --show data)
sleeper --disk $device -- 'fill xvda 0 512 0x41'
if grep -is qemu /proc/[0-9]*/comm; then false; fi
fails 'in use' quod run --host xl --input $device -- lsblk
kill -INT $run
ends_with interrupted
[ "$(head -c 4 $device)" = AAAA ]
losetup -d $device

sleeper --disk data -- 'flush xvda'
kill -9 $run
soon is_clean
