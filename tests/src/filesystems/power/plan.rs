//! Random work for a trial, made up before any of it is done.

use super::history::Round;
use super::model::{Call, Kind, State, Write};
use crate::{Rng, random_bytes};

const LONGEST_WRITE: usize = 16 << 10;
const STEMS: [&str; 4] = ["a", "UPPER", "A long name, with spaces", "größe-文件"];
const ATTRIBUTES: [&str; 2] = ["trusted.a", "security.b"];

pub struct Plan {
    rounds: Vec<Round>,
    /// The filesystem after them.
    state: State,
    /// Whether the filesystem keeps links, attributes, permissions and holes.
    is_ext: bool,
    rng: Rng,
    noise: Vec<u8>,
    names: u32,
}

impl Plan {
    pub fn new(seed: u64, is_ext: bool) -> Self {
        Self {
            rounds: Vec::new(),
            state: State::default(),
            is_ext,
            rng: Rng::with_seed(seed),
            noise: random_bytes(seed, 2 * LONGEST_WRITE),
            names: 0,
        }
    }

    /// The next `steps` steps, each of a few calls, with a sync now and then and at the end.
    pub fn next(&mut self, steps: usize) -> Vec<Round> {
        for left in (0..steps).rev() {
            self.change_files();
            if self.is_ext {
                self.change_metadata();
            }
            if self.rng.u8(..4) == 0 || left == 0 {
                self.call(Call::Sync);
            }
        }
        std::mem::take(&mut self.rounds)
    }

    fn call(&mut self, call: Call) {
        self.at_once(vec![call]);
    }

    fn at_once(&mut self, calls: Vec<Call>) {
        let before = self.state.clone();
        calls.iter().for_each(|call| self.state.apply(call));
        (self.rounds).push(Round::new(before, calls, self.state.clone()));
    }

    /// Work that every format can do.
    fn change_files(&mut self) {
        let Some(file) = self.pick(|kind| *kind == Kind::File) else {
            return drop(self.new_file());
        };
        let directory = self.pick(|kind| *kind == Kind::Directory);
        let call = match self.rng.u8(..20) {
            0 => Call::Create(self.new_path(), Kind::Directory),
            1..5 => return drop(self.new_file()),
            5..9 => {
                let at = self.offset(&file);
                Call::Write(file, self.write(at))
            }
            9..12 => return self.write_at_once(file),
            12..14 => {
                let len = self.offset(&file);
                Call::SetLen(file, len)
            }
            14..16 => {
                let is_empty = |directory: &String| {
                    let below = format!("{directory}/");
                    !self.state.names.keys().any(|path| path.starts_with(&below))
                };
                Call::Remove(directory.filter(is_empty).unwrap_or(file))
            }
            16..18 => Call::Rename(self.new_file(), file),
            _ => {
                let from = directory.filter(|_| self.rng.bool()).unwrap_or(file);
                let to = self.new_path();
                if to.starts_with(&format!("{from}/")) {
                    return;
                }
                Call::Rename(from, to)
            }
        };
        self.call(call);
    }

    /// Two writers next to each other in `file`, often with another call and a sync beside them.
    fn write_at_once(&mut self, file: String) {
        let at = self.offset(&file);
        let first = self.write(at);
        let gap = [0, 0, self.length()][self.rng.usize(..3)] as u64;
        let second = self.write(first.range().end + gap);
        let mut calls = Vec::from([first, second].map(|it| Call::Write(file.clone(), it)));
        let other = self.pick(|kind| *kind == Kind::File);
        if let Some(other) = other.filter(|it| self.state.names[it] != self.state.names[&file]) {
            let at = self.offset(&other);
            calls.push(match self.rng.u8(..4) {
                0 => Call::Remove(other),
                1 => Call::SetLen(other, at),
                _ => Call::Write(other, self.write(at)),
            });
        }
        calls.extend(self.rng.bool().then_some(Call::Sync));
        self.at_once(calls);
    }

    /// Work on ext's own structures: indexes, extent trees, blocks of attributes, links and orphans.
    fn change_metadata(&mut self) {
        let Some(old) = self.pick(|kind| *kind != Kind::Directory) else {
            return;
        };
        let call = match self.rng.u8(..10) {
            0 => {
                let target = "t".repeat(self.rng.usize(1..200));
                Call::Create(self.new_path(), Kind::Symlink(target))
            }
            1 => Call::Create(self.new_path(), Kind::Fifo),
            2 => return self.scatter(),
            3 => {
                // Enough long names to split a directory's blocks, and to make its index grow.
                for _ in 0..self.rng.usize(1..8) {
                    self.names += 1;
                    self.call(Call::Link(old.clone(), format!("/{:_<240}", self.names)));
                }
                return;
            }
            4..7 => {
                let name = ATTRIBUTES[self.rng.usize(..ATTRIBUTES.len())];
                let is_set = (self.state.at(&old).attributes).contains_key(name.as_bytes());
                let value = self.noise[self.rng.usize(..400)..400].to_vec();
                Call::SetAttribute(old, name, (!is_set || self.rng.bool()).then_some(value))
            }
            7 if self.state.at(&old).kind == Kind::File => {
                Call::SetMode(old, self.rng.u16(..0o1000))
            }
            _ => Call::Remove(old),
        };
        self.call(call);
    }

    /// Makes a file of many separate pieces, which no inode can map by itself.
    fn scatter(&mut self) {
        let path = self.new_path();
        self.call(Call::Create(path.clone(), Kind::File));
        let stride = [9_000, 300_000, 20_000_000][self.rng.usize(..3)];
        for _ in 0..self.rng.usize(5..12) {
            let at = self.rng.u64(..40) * stride;
            let mut write = self.write(at);
            write.bytes.truncate(9);
            self.call(Call::Write(path.clone(), write));
        }
    }

    fn new_file(&mut self) -> String {
        let (path, write) = (self.new_path(), self.write(0));
        self.call(Call::Create(path.clone(), Kind::File));
        self.call(Call::Write(path.clone(), write));
        path
    }

    fn pick(&mut self, is_wanted: fn(&Kind) -> bool) -> Option<String> {
        let paths = self.state.names.keys();
        let paths = Vec::from_iter(paths.filter(|path| is_wanted(&self.state.at(path).kind)));
        self.rng.choice(paths).cloned()
    }

    fn new_path(&mut self) -> String {
        let parent = self.pick(|kind| *kind == Kind::Directory);
        let parent = parent.filter(|parent| parent.len() < 100 && self.rng.bool());
        let stem = STEMS[self.rng.usize(..STEMS.len())];
        // Long names make directories grow.
        let padding = "_".repeat([0, 0, 200][self.rng.usize(..3)]);
        self.names += 1;
        let (parent, number) = (parent.unwrap_or_default(), self.names);
        format!("{parent}/{stem}{padding}{number}")
    }

    /// The end of `file`, any place up to a little past it, or the start of a block there.
    fn offset(&mut self, file: &str) -> u64 {
        let (end, beyond) = (self.state.at(file).content.len, self.length() as u64);
        let any = self.rng.u64(..=end + beyond);
        [end, any, any - any % 4096][self.rng.usize(..3)]
    }

    /// As often short as long, and often whole blocks.
    fn length(&mut self) -> usize {
        let most = LONGEST_WRITE >> self.rng.u8(..8);
        let unit = [1, 1, 512, 4096][self.rng.usize(..4)];
        self.rng.usize(1..=most).next_multiple_of(unit)
    }

    fn write(&mut self, at: u64) -> Write {
        let len = self.length();
        Write {
            at,
            bytes: self.noise[self.rng.usize(..=self.noise.len() - len)..][..len].to_vec(),
            from_buffer: self.rng.bool(),
        }
    }
}
