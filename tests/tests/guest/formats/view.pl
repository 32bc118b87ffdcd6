# Usage: view.pl DIRECTORY
# Prints a line for each file with all that Linux shows of it, exactly as view.rs does for Quod.
use strict;
my ($STATX, $LLISTXATTR, $LGETXATTR, $SEEK_DATA, $SEEK_HOLE) = (332, 195, 192, 3, 4);
my $buffer = "\0" x 65536;
# By inode. Under a second name, the pages that were read ahead under the first would count as data.
my %contents;

sub checksum {
    my $sum = 0;
    $sum = ($sum * 31 + unpack "%32N*", "$_\0\0\0") % 2**32 for unpack "(a512)*", $_[0];
    $sum;
}

sub content {
    open my $file, "<", $_[0] or die "$_[0]: $!";
    # Every hole is found before anything is read, as a page in the cache would count as data.
    my ($end, @runs) = 0;
    while (defined(my $start = sysseek $file, $end, $SEEK_DATA)) {
        $end = 0 + sysseek $file, $start, $SEEK_HOLE;
        push @runs, [0 + $start, $end];
    }
    map {
        my ($start, $end) = @$_;
        sysseek $file, $start, 0;
        sysread($file, my $bytes, $end - $start) == $end - $start or die "$_[0]: $!";
        "$start..$end:" . checksum($bytes);
    } @runs;
}

sub attributes {
    my ($path) = @_;
    my $length = syscall $LLISTXATTR, $path, $buffer, 65536;
    $length >= 0 or die "$path: $!";
    map {
        my $length = syscall $LGETXATTR, $path, my $name = $_, $buffer, 65536;
        $length >= 0 or die "$path: $_: $!";
        "$_=$length:" . checksum(substr $buffer, 0, $length);
    } sort split /\0/, substr $buffer, 0, $length;
}

sub show {
    my ($path) = @_;
    syscall($STATX, -100, $path, 0x100, 0xfff, $buffer) == 0 or die "$path: $!";
    my ($mask, $links, $uid, $gid, $mode, $inode, $size, $blocks, @rest) =
        unpack "L x12 L3 S x2 Q3 x8 (q L x4)4 L2", $buffer;
    my ($accessed, $created, $changed, $modified) = map { join ".", splice @rest, 0, 2 } 1 .. 4;
    $created = "none" unless $mask & 0x800;
    my $type = $mode >> 12;
    my @content = $type == 8 ? @{ $contents{$inode} //= [content($path)] }
        : $type == 10 ? unpack "H*", readlink $path : ();
    printf "%s inode=$inode created=$created blocks=$blocks | %o $uid:$gid $links $size @rest %s\n",
        $path =~ s/[^\w.\/]/sprintf "%%%02x", ord $&/gear, $mode,
        join " ", $accessed, $changed, $modified, @content, attributes($path);
    return unless $type == 4;
    opendir my $directory, $path or die "$path: $!";
    show("$path/$_") for grep !/\A\.\.?\z/, readdir $directory;
}

chdir $ARGV[0] or die;
show(".");
