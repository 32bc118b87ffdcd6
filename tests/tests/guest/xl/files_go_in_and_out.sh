make_customer
mkdir backup
quod disk get --host xl customer.qcow2 /etc /var/log backup/
diff -r tree/etc backup/etc
diff -r tree/var/log backup/log
[ "$(stat -c '%u:%g %a' backup/etc/shadow)" = '0:42 640' ]

quod disk put --host xl customer.raw tree/var/log/big /copy
e2fsck -fn customer.raw
debugfs -R 'cat /copy' customer.raw | cmp - tree/var/log/big
