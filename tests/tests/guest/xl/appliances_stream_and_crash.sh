head -c 3M /dev/urandom >sent
quod run --host xl --kernel faults.elf --stream echo -- echo-3-mib <sent >received
cmp sent received
fails 'crashed, and gave no exit status' quod run --host xl --kernel faults.elf -- panic
says 'on request' out
fails 'gave no exit status' quod run --host xl -o nonsense=1 -- lsblk
says 'unknown kernel option' out
fails 'xl failed' quod run --host xl --kernel sent

echo 'echo from the script' >job
quod run --host xl --script job >out
says 'from the script' out
echo 'echo "ty""ped"' | quod run --host xl >out
says typed out

# With plain xl, the status is in xenstore and Xen's own proxy is the stream's other end.
cat >plain.cfg <<'END'
name = "plain"
type = "pvh"
kernel = "faults.elf"
memory = 16
shadow_memory = 4
cmdline = "-- echo-3-mib nonsense"
END
xl create -e plain.cfg
id=$(xl domid plain)
soon xenstore-exists /local/domain/$id/data/vchan/echo/ring-ref
has_status() { xenstore-exists /local/domain/$id/data/quod/exit; }
# The proxy ends with its input.
{ cat sent; soon has_status; } | vchan-socket-proxy $id /local/domain/$id/data/vchan/echo - >received
cmp sent received
[ "$(xenstore-read /local/domain/$id/data/quod/exit)" = 1 ]
xl destroy plain
