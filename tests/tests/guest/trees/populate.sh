# Fills the current directory with one of every kind of thing that a tree can hold.
mkdir -p plain/empty sticky group/inherits
head -c 3000001 /dev/urandom >plain/large
: >plain/nothing
echo secret >plain/key
echo '#!/bin/sh' >plain/setuid
perl -e 'for (1 .. 300) { open my $file, ">", "sticky/entry number $_"; print $file $_ }'

long=$(printf 'n%.0s' {1..255})
mkdir -p "deep/$long/$long/$(printf 'd/%.0s' {1..40})"
for name in "deep/$long/$long/$long" $'caf\xe9' $'two\nlines' 'né 語' '*' '-rf' $'\xff'"${long:1}"; do
    echo "$name" >"./$name"
done

ln -s plain/key relative
ln -s /etc/passwd absolute
ln -s "deep/$long/$long/$long" far
ln -s $'nowhere\xff' dangling
ln -s . itself
ln plain/key second
ln plain/key "deep/$long/third"
ln -P relative linked-link

mkfifo pipe
mknod null c 1 3
mknod wide b 4095 1048575
perl -MSocket -e 'socket my $s, AF_UNIX, SOCK_STREAM, 0; bind $s, pack_sockaddr_un "socket" or die'

truncate -s 1M all-hole
head -c 65536 /dev/zero >written-zeroes
perl -e 'open my $f, ">", "striped"; for (1 .. 60) { sysseek $f, $_ * 16384, 0; syswrite $f, "$_" x 2000 }
         open $f, ">", "vast"; syswrite $f, "start"; sysseek $f, 9 << 30, 0; syswrite $f, "end"'
truncate -s 2M striped

chown 1000:100 plain/key
chown 4000000000:3000000 plain/setuid pipe group
chown -h 7:8 relative
chmod 600 plain/key
chmod 6711 plain/setuid
chmod 0 plain/nothing
chmod 1777 sticky
chmod 2750 group
chmod 751 .

setfattr -n user.note -v plain plain/key
setfattr -n user.empty plain
setfattr -n 'user.a=b%3D' -v 0x000aff0a plain/large
setfattr -n user.long -v "$long$long" plain/large
setfattr -h -n trusted.link -v yes absolute
setfattr -n user.top -v yes .
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 plain/setuid
setfacl -m u:1234:rw,g:99:r plain/large
echo 'older than the default list' >group/older
setfacl -d -m u:1234:rwx group
echo inherited >group/newer

touch -d '2001-02-03 04:05:06.123456789' plain/key plain pipe
touch -h -d '2002-03-04 05:06:07.000000001' relative
touch -d '1969-12-31 23:59:58.25' plain/nothing
touch -d '2300-01-01 00:00:00.999999999' plain/large
touch -a -d '1999-01-01 00:00:00.5' plain/large deep
