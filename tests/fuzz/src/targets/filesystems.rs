//! Damaged FAT, exFAT and ext filesystems, through the whole file API.

use quod_tests::Heap;
use quod_tests::filesystems::damage;
use quod_tests::random_bytes;

use crate::Target;

#[global_allocator]
static HEAP: Heap = Heap;

pub const MOUNT: Target = Target {
    name: "filesystems",
    run: damage::survive,
    seeds,
};

fn seeds() -> Vec<Vec<u8>> {
    let damaged = |template: u8| [vec![template], random_bytes(template.into(), 64)].concat();
    let templates = 0..damage::template_count();
    templates
        .flat_map(|template| [template, template | damage::READ_ONLY])
        .flat_map(|template| [vec![template], damaged(template)])
        .collect()
}
