# What every script in this folder starts with. They run under `bash -e -o pipefail`.
set -E
trap '{ echo "failed: $BASH_COMMAND"; tail -c 1000 out err log; } >&2' ERR
trap 'kill $(jobs -p) 2>/dev/null && wait || :' EXIT

# says TEXT FILE
says() { [[ $(<"$2") == *"$1"* ]]; }

# fails TEXT COMMAND...: the command exits 1, and gives TEXT as the reason.
fails() {
    local status=0
    "${@:2}" >out 2>err || status=$?
    [ $status = 1 ] && { says "$1" err || says "$1" out; }
}

# soon COMMAND...: waits until it succeeds.
soon() {
    local end=$((SECONDS + 300))
    until "$@"; do
        [ $SECONDS -lt $end ] || return
        sleep 0.3
    done
}

# sleeper ARGUMENT... -- COMMANDS: starts a run whose guest then stays. Its process is $run.
sleeper() {
    : >log
    quod run --host xl "${@:1:$#-1}" "${*: -1}; echo asleep; sleep 1000" >log 2>&1 &
    run=$!
    soon is_asleep
}
is_asleep() { says asleep log || ! kill -0 $run; }

# ends_with TEXT: the sleeper exits 1, and gives TEXT as the reason.
ends_with() {
    local status=0
    wait $run || status=$?
    [ $status = 1 ] && says "$1" log
}

# All that a run could leave behind. libxl keeps a few empty folders in xenstore.
traces() {
    xl list | awk '{ print $1 }'
    xenstore-ls -f / | grep -v '= ""$'
    xenstore-list /local/domain
    losetup -nO NAME
    cat /sys/block/dm-*/dm/name 2>/dev/null || :
    ls /run/quod-guests 2>/dev/null || :
    grep -als 'xl-guar[d]' /proc/[0-9]*/cmdline || :
}
before=$(traces)
is_clean() { [ "$(traces)" = "$before" ]; }
nothing_is_left() { diff <(echo "$before") <(traces); }

# Makes the folder `tree`, and `customer.qcow2`, which holds it and has an odd length.
make_customer() {
    mkdir -p tree/etc tree/var/log
    echo customer >tree/etc/hostname
    echo 'root:*' >tree/etc/shadow
    chown 0:42 tree/etc/shadow
    chmod 640 tree/etc/shadow
    ln -s hostname tree/etc/link
    head -c 700001 /dev/urandom >tree/var/log/big
    mke2fs -q -t ext4 -d tree customer.raw 8M >/dev/null
    qemu-img convert -O qcow2 customer.raw customer.qcow2
    echo odd >>customer.qcow2
}
