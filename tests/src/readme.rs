//! The README's examples, for the tests that run them as they are printed.

const README: &str = include_str!("../../README.md");

/// The code blocks under `heading`, in order and without their fences. There must be `COUNT`, so
/// that a new one does not go untested.
pub fn examples<const COUNT: usize>(heading: &str) -> [&'static str; COUNT] {
    let (_, rest) = README.split_once(&format!("# {heading}\n")).expect(heading);
    let section = rest.split("\n## ").next().unwrap_or(rest);
    let fenced = section.split("```").skip(1).step_by(2);
    let blocks = fenced.filter_map(|block| Some(block.split_once('\n')?.1));
    Vec::from_iter(blocks).try_into().expect(heading)
}
