# Usage: compare.sh ORIGINAL COPY [tar]
# Fails, and prints the difference, unless the two trees are the same. Prints the number of entries.
# With `tar` it leaves out sockets, which an archive cannot hold, and access times.
set -e -o pipefail
export LC_ALL=C
leave_out=(-false) accessed=%A@
if [ "$3" = tar ]; then leave_out=(-type s) accessed=; fi

names() { (cd "$1" && find . ! "${leave_out[@]}" -print0 | sort -z); }
describe() {
    cd "$1"
    find . ! "${leave_out[@]}" -printf "%p %y %m %U:%G %n %T@ $accessed -> %l\0" | sort -z | tr '\0' '\n'
    names . | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex
}
lists=$(mktemp -d)
trap 'rm -r "$lists"' EXIT
(describe "$1") >"$lists/original"
(describe "$2") >"$lists/copy"
diff -a "$lists/original" "$lists/copy"

# What `find` cannot show: which names are one file, device numbers, holes and content.
names "$1" | perl -0ne '
    BEGIN { @roots = splice @ARGV }
    chomp;
    my $name = $_;
    my (@facts, @files, @runs);
    for my $root (@roots) {
        my ($inode, $device, $size) = (lstat "$root/$name")[1, 6, 7];
        my $first = $first{$root}{$inode} //= $name;
        @runs = ();
        if (-f _) {
            open my $file, "<", "$root/$name" or die "$root/$name: $!";
            push @files, $file;
            my ($SEEK_DATA, $SEEK_HOLE, $end) = (3, 4, 0);
            while (defined(my $start = sysseek $file, $end, $SEEK_DATA)) {
                $end = 0 + sysseek $file, $start, $SEEK_HOLE;
                push @runs, 0 + $start, $end;
            }
        } else {
            $size = "no";
        }
        push @facts, "first named $first, device $device, $size bytes, data at @runs";
    }
    die "$name: $facts[0]; the copy: $facts[1]\n" if $facts[0] ne $facts[1];
    while (my ($start, $end) = splice @runs, 0, 2) {
        for (; $start < $end; $start += 1 << 20) {
            my @pieces = map { sysseek $_, $start, 0; sysread $_, my $piece, 1 << 20 or die; $piece } @files;
            die "$name: the content differs after byte $start\n" if $pieces[0] ne $pieces[1];
        }
    }
    END { print "$.\n" }
' "$1" "$2"
