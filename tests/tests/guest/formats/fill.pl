# Usage: fill.pl SEED [shapes] [age=STEPS] [crash]
# In the current directory, which is the root of an XFS, makes every shape that the format has, ages
# it with random changes, and stops the filesystem as a crash would.
use strict;
my ($MKNOD, $LSETXATTR, $LREMOVEXATTR, $UTIMENSAT, $FALLOCATE) = (133, 189, 198, 280, 285);
my ($KEEP_SIZE, $PUNCH, $CLONE_RANGE, $SHUT_DOWN) = (1, 3, 0x4020940d, 0x8004587d);
srand shift;
my $noise = pack "N*", map { rand 2**32 } 1 .. 40_000;
sub noise { substr $noise, rand 90_000, $_[0] }

sub open_file {
    sysopen my $file, $_[0], 0102 or die "$_[0]: $!";
    $file;
}

sub put {
    my ($file, $offset, $length) = @_;
    sysseek $file, $offset, 0;
    syswrite $file, noise($length);
}

sub allocate {
    my ($file, $mode, $offset, $length) = @_;
    syscall($FALLOCATE, fileno $file, $mode, int $offset, int $length) == 0;
}

sub set_attribute {
    my ($path, $name, $value) = @_;
    syscall($LSETXATTR, $path, $name, $value, length $value, 0) == 0;
}

sub remove_attribute {
    my ($path, $name) = @_;
    syscall $LREMOVEXATTR, $path, $name;
}

# It fails on a filesystem without shared extents.
sub share {
    my ($from, $to, $offset) = @_;
    ioctl $to, $CLONE_RANGE, my $range = pack "q4", fileno $from, 0, 0, $offset;
}

sub set_times {
    my ($path, @times) = @_;
    syscall($UTIMENSAT, -100, $path, my $times = pack("q4", @times), 0x100) == 0 or die "$path: $!";
}

sub files {
    my $block = (stat open_file("empty"))[11];
    put(open_file($_), 0, 1 + rand 9000) or die $! for "small", "caf\xe9", "two\nlines", "N" x 255;
    my $large = open_file("large");
    put($large, $_ * 65536, 65536) or die $! for 0 .. 7;
    share($large, my $shared = open_file("shared"), 65536);
    put($shared, 200_000, 5000);
    put(my $vast = open_file("vast"), 9 << 40, 100) or die $!;
    truncate $vast, 10 << 40;
    # A list of extents, a tree of one level, and a deeper one. Most extents are unwritten.
    for my $count (4, 60, $block > 4096 ? 600 : $block) {
        my $file = open_file("$count extents");
        allocate($file, 0, $_ * 2 * $block, $block) or die $! for 1 .. $count;
        put($file, ($_ * 32 + 2) * $block, $block) for 0 .. $count / 16;
    }
    allocate(my $reserved = open_file("reserved"), $KEEP_SIZE, 0, 1 << 20) or die $!;
    put($reserved, 300_000, 10);
    symlink "t" x $_, "link of $_" or die $! for 1, 150, 330, 460, 1023;
    for ([pipe => 010644, 0], [null => 020666, 0x103], [disk => 060600, 0x3ff_1ff_ff], [socket => 0140755, 0]) {
        my ($name, $mode, $device) = @$_;
        syscall($MKNOD, $name, $mode, $device) == 0 or die "$name: $!";
    }
    chown 4_000_000_000, 70_000, "small";
    chmod 07751, "small";
    set_times("small", -100_000, 250, 2**31 - 1, 999_999_999);
    set_times("link of 1", -2**31, 0, 10**10, 123_456_789);
}

sub directories {
    my $padding = "." x 200;
    for my $count (0, 3, 12, 80, 700) {
        mkdir "$count names";
        for (1 .. $count) {
            # The files in between keep the directory's blocks apart.
            if ($_ % 8) { link "empty", "$count names/$_$padding" or die $! }
            else { put(open_file("$count names/$_"), 0, 10) }
        }
    }
    unlink "700 names/$_$padding", "700 names/$_" for 1 .. 5, 200 .. 300;
    unlink "12 names/2$padding", "80 names/9$padding";
    # All of these have one hash, and they fill more than one leaf.
    mkdir "collisions";
    for my $bits (0 .. 599) {
        my $name = join "", map { $bits >> $_ & 1 ? "c\xe2" : "bb" } 0 .. 9;
        link "small", "collisions/$name" or die $!;
    }
    # Inodes in other allocation groups, whose numbers may need more than 32 bits.
    mkdir "groups";
    mkdir "groups/$_" for "a" .. "h";
}

sub attributes {
    for my $count (1, 20, 300) {
        open_file(my $path = "$count attributes");
        set_attribute($path, "user.name$_", noise($_ % 200)) or die $! for 1 .. $count;
    }
    my $file = open_file("long attributes");
    for (1 .. 24) {
        set_attribute("long attributes", "user.$_", noise($_ == 1 ? 65536 : 4000 + $_ * 8)) or die $!;
        allocate($file, 0, $_ << 17, 1);
    }
    remove_attribute("300 attributes", "user.name$_") for 100 .. 150;
    set_attribute("60 extents", "security.selinux", "system_u:object_r:etc_t:s0\0") or die $!;
    set_attribute("link of 330", "trusted.empty", "") or die $!;
    my $acl = pack "L (S S l)*", 2, 1, 7, -1, 2, 6, 1234, 4, 5, -1, 8, 4, 99, 16, 7, -1, 32, 0, -1;
    set_attribute("groups", "system.posix_acl_$_", $acl) or die $! for "access", "default";
}

# Changes may fail, as when the disk is full or a name is gone.
sub age {
    my ($steps) = @_;
    mkdir "aged";
    my $pick = sub { my $n = int rand 400; "aged/" . $n % 7 % 5 . "/$n" . "-" x ($n % 90) };
    for (1 .. $steps) {
        my ($path, $choice) = ($pick->(), rand 100);
        mkdir $path =~ s/\/[^\/]*$//r;
        if ($choice < 14) { unlink $path }
        elsif ($choice < 22) { rename $path, $pick->() }
        elsif ($choice < 26) { link $path, $pick->() }
        elsif ($choice < 29) { symlink "x" x (1 + rand 1000), $path }
        elsif ($choice < 42) { set_attribute($path, "user." . int rand 9, noise(rand(17)**3)) }
        elsif ($choice < 47) { remove_attribute($path, "user." . int rand 9) }
        elsif ($choice < 47.2) { unlink map { $pick->() } 1 .. 500 }
        elsif (!-l $path and sysopen my $file, $path, 0102) {
            if ($choice < 75) { put($file, int rand(70)**3, rand 20_000) }
            elsif ($choice < 80) { allocate($file, 0, $_ << 14, 1) for 1 .. rand 40 }
            elsif ($choice < 87) { allocate($file, $PUNCH, rand 200_000, 1 + rand 50_000) }
            elsif ($choice < 92) { truncate $file, rand 100_000 }
            elsif (open my $from, "<", $pick->()) { share($from, $file, 65536 * int rand 3) }
        }
    }
}

for (@ARGV) {
    if ($_ eq "shapes") { files(); directories(); attributes() }
    elsif (/^age=(\d+)$/) { age($1) }
    elsif ($_ eq "crash") {
        # The log is written out, and none of the metadata that it describes.
        open my $root, "<", "." or die;
        ioctl $root, $SHUT_DOWN, my $flush_log = pack "L", 1 or die $!;
    } else { die "no step $_" }
}
