//! Every command, in the order that `help` lists them.

use alloc::boxed::Box;

use super::{
    bench, content, control, copy, devices, files, find, fsbench, help, list, lsblk, mounts,
    permissions, qed, raw, tar,
};
use crate::shell::Command;

macro_rules! commands {
    ($($(#[$condition:meta])? $name:literal $usage:literal => $run:path, $help:literal;)*) => {
        &[$($(#[$condition])? Command {
            name: $name,
            usage: $usage,
            help: $help,
            run: |shell, arguments| Box::pin($run(shell, arguments)),
        }),*]
    };
}

pub static COMMANDS: &[Command] = commands! {
    "mount" "DEV DIR [--ro] [--system] [--norecovery]" => mounts::mount,
        "Mount a filesystem.\n\
         Looks through an image, and through a partition table with one filesystem.\n\
         --system finds an operating system, and mounts what its /etc/fstab names.\n\
         DIR can be any path. With no arguments, lists the mounts.";
    "umount" "DIR" => mounts::umount,
        "Sync and unmount a filesystem.";
    "sync" "" => mounts::sync,
        "Make everything written so far durable.";
    "df" "" => mounts::df,
        "Show the space on each filesystem.\n\
         ROOM is what a thin image under it can still take, which may be less than FREE.";
    "mkfs" "fat|ext4 DEV [--label TEXT]" => mounts::mkfs,
        "Make an empty filesystem.\n\
         Overwrites DEV. For a filesystem inside an image, name the image: xvda.qed.";
    "cd" "[DIR]" => files::cd,
        "Change the current directory.";
    "pwd" "" => files::pwd,
        "Print the current directory.";
    "ls" "[-l] [-d] [PATH...]" => list::ls,
        "List a directory.\n\
         -l adds modes, links and owners. -d shows a directory itself.";
    "stat" "PATH..." => list::stat,
        "Show metadata and extended attributes.";
    "find" "[PATH...] [-name PATTERN] [-type LETTER] [-maxdepth N]" => find::find,
        "List a whole tree.\n\
         LETTER is f, d, l, c, b, p or s.";
    "du" "[-s] [PATH...]" => find::du,
        "Show the space that each directory takes.\n\
         -s shows only the total of each PATH.";
    "cat" "PATH..." => content::cat,
        "Print files.\n\
         Control characters, and bytes that are not UTF-8, are shown as escapes.";
    "hexdump" "PATH-or-DEV [OFFSET LENGTH]" => content::hexdump,
        "Print bytes in hexadecimal.\n\
         A * stands for rows that repeat the one before.";
    "sha256" "PATH-or-DEV [OFFSET LENGTH]" => content::sha256,
        "Print a SHA-256 checksum.";
    "write" "PATH TEXT" => files::write,
        "Create or replace a file.\n\
         Adds no newline. Inside double quotes, \\n is one.";
    "mkdir" "[-p] PATH..." => files::mkdir,
        "Make directories.\n\
         -p also makes the parents, and accepts a directory that exists.";
    "ln" "[-s] TARGET LINK" => files::ln,
        "Make a hard or, with -s, symbolic link.";
    "chmod" "[-R] MODE PATH..." => permissions::chmod,
        "Change modes.\n\
         MODE is octal, or like u+x or go-w,a+rX. -R changes a whole tree.";
    "chown" "[-R] [UID][:GID] PATH..." => permissions::chown,
        "Change owners.\n\
         UID and GID are numbers. -R changes a whole tree.";
    "rm" "[-r] [-f] PATH..." => files::rm,
        "Remove files and empty directories.\n\
         -r removes whole trees. -f accepts a path that does not exist.";
    "mv" "FROM... TO" => copy::mv,
        "Rename or move.\n\
         Moves into TO if that is a directory. Only files move between filesystems.";
    "cp" "[-r|-a] FROM... TO" => copy::cp,
        "Copy files, trees or devices.\n\
         Either side is a path or a device. Copies into TO if that is a directory.\n\
         -r copies trees, and -a also keeps owners, times, attributes and hard links.\n\
         `cp -a /from/. /to` copies what is in /from, and not /from itself.";
    "tar c" "PATH... TO" => tar::create,
        "Write trees as a tar archive.\n\
         TO is a file or a device, and is overwritten. Prints the archive's length.\n\
         Names are relative to PATH, or to the directory that holds every PATH.";
    "tar x" "FROM PATH" => tar::extract,
        "Extract a tar archive into a directory.\n\
         FROM is a file or a device, and may be gzip or zstd. Nothing outside PATH is changed.";
    "lsblk" "" => lsblk::lsblk,
        "List disks, images and partitions.";
    "inspect" "DEV" => devices::inspect,
        "Show the state of a device and its driver.";
    "stats" "[DEV] [--clear]" => devices::stats,
        "Show a device's requests by operation.\n\
         Without DEV, shows those of each guest that is served.\n\
         --clear starts the counts again after showing them.";
    "wait" "DEV [SECONDS]" => devices::wait,
        "Wait for a disk to be attached.\n\
         Fails after SECONDS, or after 60.";
    "rebind" "DEV" => devices::rebind,
        "Reconnect, and read the partitions again.";
    #[cfg(feature = "serve")]
    "serve" "[--segments N]" => super::serve::serve,
        "Serve devices and files to other guests.\n\
         Runs until shutdown, or at the prompt in the background. lsblk and stats show the users.\n\
         --segments sets the pages in one request, from 11 to 4096. The default is 64.";
    #[cfg(feature = "pvscsi")]
    "scsi list" "" => super::scsi::list,
        "List the pvSCSI units.";
    #[cfg(feature = "pvscsi")]
    "scsi send" "UNIT CDB [--in LENGTH | --out DATA] [--abort-after SECONDS]" => super::scsi::send,
        "Send any SCSI command.\n\
         UNIT is a disk or an address. CDB and DATA are hexadecimal. --out is refused on a disk in use.\n\
         Linux's backend cannot close after it has aborted a command.";
    #[cfg(feature = "pvscsi")]
    "scsi reset" "UNIT" => super::scsi::reset,
        "Reset a pvSCSI unit.";
    "ramdisk" "NAME SIZE [--block-size N]" => devices::ramdisk,
        "Add a disk in memory.\n\
         NAME starts with ram, as in ram0.";
    "fill" "DEV OFFSET LENGTH BYTE" => raw::fill,
        "Write one byte value over a range.";
    "zero" "DEV OFFSET LENGTH" => raw::zero,
        "Make a range read as zeroes.\n\
         In a QED image, whole clusters take no space.";
    "discard" "DEV OFFSET LENGTH [--secure]" => raw::discard,
        "Give a range's space back.\n\
         What it reads as afterwards is up to the device.\n\
         --secure fails unless the device can make the old data unrecoverable.";
    "flush" "DEV" => raw::flush,
        "Make a device's writes durable.";
    "format" "DEV" => raw::format,
        "Erase a whole device to zeroes.";
    #[cfg(feature = "convert")]
    "convert" "qcow2|vhd FROM DEV [--compress]" => super::convert::convert,
        "Write a device or file as an image.\n\
         Overwrites DEV, and prints the image's length, to which DEV's file must be cut.";
    "qed open" "DEV [--backing DEV] [--ro]" => qed::open,
        "Open the image on DEV, as DEV.qed for QED.\n\
         First use does that too; this is for the options. They hold until `qed close`.";
    "qed create" "DEV [SIZE] [--cluster N] [--backing DEV]" => qed::create,
        "Write a new image on DEV.\n\
         Overwrites DEV, or makes a new file such as /sr/web.qed, which grows with the image.\n\
         The backing device's name is stored in the image. Without SIZE, it gives the size.";
    "qed check" "DEV [--repair]" => qed::check,
        "Check the image on DEV.\n\
         Fails if it has errors. Only --repair writes.";
    "qed resize" "DEV SIZE" => qed::resize,
        "Grow the image on DEV.";
    "qed close" "DEV" => qed::close,
        "Commit and close the image on DEV.";
    "bench" "DEV... rw=read|write|randread|randwrite bs=N iodepth=N runtime=SECONDS \
             [verify=1] [once=1] [offset=N] [size=N] [step=N]" => bench::bench,
        "Measure or stress devices.\n\
         Prints a line of JSON for each device. The write loads destroy data.\n\
         verify=1 reads back every write, with barriers and flushes in the load.\n\
         once=1 visits each block once, flushes and ends. offset and size pick a range.\n\
         step puts the blocks that far apart.";
    "fsbench" "DIR work=create|read|skim|remove|append|copy [files=N] [size=N] [dirs=N] \
               [seed=N] [to=DIR]" => fsbench::fsbench,
        "Measure or stress a filesystem.\n\
         create makes DIR, with files whose content read checks. Prints a line of JSON.";
    "selftest" "DEV --destroy" => devices::selftest,
        "Test a device's block interface.\n\
         Overwrites data on DEV. A read-only device needs no --destroy.";
    "counters" "" => control::counters,
        "Show uptime, memory and hypervisor calls.";
    "time" "COMMAND" => control::time,
        "Run a command and show how long it took.";
    "repeat" "N COMMAND" => control::repeat,
        "Run a command N times.\n\
         Stops at the first failure.";
    "try" "COMMAND" => control::try_command,
        "Run a command and carry on if it fails.\n\
         A failure is printed after `failed:`.";
    "sleep" "SECONDS" => control::sleep,
        "Wait.";
    "echo" "[TEXT...]" => control::echo,
        "Print a line.";
    "help" "[COMMAND]" => help::help,
        "List the commands, or explain one.";
    "poweroff" "" => control::poweroff,
        "Close everything and power off.";
    "exit" "" => control::poweroff,
        "The same as poweroff, and as Ctrl-D.";
    "reboot" "" => control::reboot,
        "Close everything and reboot.";
};
