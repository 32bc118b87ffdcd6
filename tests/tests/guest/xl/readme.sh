# The README's examples are in the files `quod.cfg`, `untrusted` and `serving`.
console() { cat /var/log/xen/console/guest-$1.log; }
has_gone() { ! xl domid $1 >/dev/null 2>&1; }
is_serving() { console store | grep -q 'serving until shutdown'; }

make_customer
mke2fs -q -t ext4 -d tree /dev/vg/data
mkdir backup
bash -e untrusted >out
diff -r tree/etc backup/etc
says var/ out

mkdir -p /srv/quod files
cp /usr/lib/quod/quod.elf /srv/quod
quod disk create files/web.qed --from tree --fs ext4 --size 8M
quod disk create /srv/quod/my.qed --from files
# The console would end with its input.
mkfifo keyboard
xl create -c quod.cfg >out <>keyboard
says web.qed out
says 'quod: exit 0' out
soon has_gone quod

# In xl's configuration, the last line for a key counts.
{ cat quod.cfg; sed -n 1p serving; echo 'name = "store"'; } >store.cfg
{ cat quod.cfg; sed -n 2p serving; echo 'name = "web"'; } >web.cfg
xl create store.cfg
soon is_serving
xl create -F web.cfg
console web >out
says etc/ out
says 'quod: exit 0' out
xl shutdown store
soon has_gone store
rm -r /srv/quod
soon is_clean
