# Linux's side of the comparison: does the operations on standard input in the folder that the
# argument names. It prints a digit for each, 1 if it succeeded, and then a line for each file.
use strict;

# The numbers of x86-64's system calls, and of open's flags and lseek's modes.
my ($MKNOD, $LSETXATTR, $LGETXATTR, $LLISTXATTR, $LREMOVEXATTR) = (133, 189, 192, 195, 198);
my ($WRITE, $CREATE, $SEEK_DATA, $SEEK_HOLE) = (1, 0100, 3, 4);
my ($MANY, $LATEST_SET_TIME) = (150, 300_000_000);

chdir $ARGV[0] or die "$ARGV[0]: $!";
umask 022;

sub open_file {
    my ($path, $flags) = @_;
    return if -e $path && !-f _;
    sysopen(my $file, $path, $WRITE | $flags) or return;
    return $file;
}

sub operate {
    my ($verb, $path, $other, $offset, $length, $random) = @_;
    ($path, $other) = map { pack 'H*', $_ } $path, $other;
    my $bytes = sub { substr((pack('N', $random) . 'q') x ($_[0] / 5 + 1), 0, $_[0]) };
    my $one_of_many = sub { sprintf '%s/%090d', $path, $_[0] };
    if ($verb eq 'write') {
        my $file = open_file($path, $CREATE) or return;
        return sysseek($file, $offset, 0) && syswrite($file, $bytes->($length)) == $length;
    }
    if ($verb eq 'truncate') {
        my $file = open_file($path, 0) or return;
        return truncate $file, $offset;
    }
    return mkdir $path if $verb eq 'mkdir';
    return rmdir $path if $verb eq 'rmdir';
    return unlink $path if $verb eq 'unlink';
    if ($verb eq 'rename') {
        # Quod never replaces a directory.
        my $onto_itself = (lstat $path)[1] == (lstat $other)[1];
        return (!-d _ || $onto_itself) && rename $path, $other;
    }
    return symlink $other, $path if $verb eq 'symlink';
    return link $path, $other if $verb eq 'link';
    if ($verb eq 'mknod') {
        my ($major, $minor) = ($length % 4096, $random % (1 << 20));
        return !syscall $MKNOD, $path, 020644, $minor & 0xff | $major << 8 | $minor >> 8 << 20;
    }
    return chmod $random & 01777, $path if $verb eq 'chmod';
    return chown $random >> 1, $length, $path if $verb eq 'chown';
    return utime 0, $LATEST_SET_TIME - ($random >> 1), $path if $verb eq 'utime';
    if ($verb eq 'setxattr') {
        my $value = $bytes->($length % 200);
        return !syscall $LSETXATTR, $path, $other, $value, length $value, 0;
    }
    return !syscall $LREMOVEXATTR, $path, $other if $verb eq 'removexattr';
    if ($verb eq 'fill') {
        open_file($one_of_many->(0), $CREATE) or return;
        link $one_of_many->(0), $one_of_many->($_) for 1 .. $MANY - 1;
        return 1;
    }
    unlink $one_of_many->($_) for grep { $_ % ($length % 3 + 1) == 0 } 0 .. $MANY - 1;
    return 1;
}

sub checksum {
    open(my $file, '<', $_[0]) or die "$_[0]: $!";
    my ($sum, $end) = (0, 0);
    while (my $start = sysseek $file, $end, $SEEK_DATA) {
        $end = sysseek $file, $start, $SEEK_HOLE;
        sysseek $file, $start, 0;
        for (my $at = $start; $at < $end; $at += 1024) {
            defined sysread $file, my $bytes, 1024 or die "$_[0]: $!";
            $sum = ($sum + unpack('%32N*', $bytes . "\0\0\0") * (($at >> 10) + 1)) & 0xffffffff;
        }
    }
    return $sum;
}

sub attributes {
    my ($path) = @_;
    my $read = sub {
        my ($call, @name) = @_;
        my $buffer = "\0" x 1024;
        my $length = syscall $call, $path, @name, $buffer, 1024;
        die "$path: $!" if $length < 0;
        return substr $buffer, 0, $length;
    };
    return map { "$_=" . unpack 'H*', $read->($LGETXATTR, $_) } sort split /\0/, $read->($LLISTXATTR);
}

sub list {
    my ($prefix) = @_;
    opendir(my $folder, "./$prefix") or die "$prefix: $!";
    return map {
        my $path = "$prefix$_";
        my (undef, undef, $mode, $links, $uid, $gid, $device, $size, undef, $time) = lstat $path
          or die "$path: $!";
        my $is_folder = -d _;
        my $content =
            $is_folder ? 'directory'
          : -l _ ? 'link ' . unpack 'H*', readlink $path
          : -c _ ? sprintf 'device %d %d', $device >> 8 & 0xfff, $device & 0xff | $device >> 20 << 8
          :        "file $size " . checksum($path);
        $time = $LATEST_SET_TIME + 1 if $time > $LATEST_SET_TIME;
        my @facts = (sprintf('%o', $mode & 07777), $uid, $gid, $links, $time, attributes($path));
        (join(' ', unpack('H*', $path), $content, @facts) . "\n", $is_folder ? list("$path/") : ());
    } grep { !/^(\.\.?|lost\+found)$/ } readdir $folder;
}

print operate(split ' ') ? 1 : 0 while <STDIN>;
print "\n", sort { $a cmp $b } list('');
