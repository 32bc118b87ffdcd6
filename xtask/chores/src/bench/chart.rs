//! A bar chart of Quod's rates as multiples of Linux's.

use super::results::{Results, Side, Unit};
use super::tables::repeats;

const WIDTH: f64 = 680.0;
const LABELS: f64 = 210.0;
const LONGEST_BAR: f64 = 340.0;
const TOP: f64 = 56.0;
const PITCH: f64 = 24.0;

/// The chart as SVG.
pub fn draw(results: &Results) -> String {
    let rows = results.rows.iter();
    let rates = rows.filter(|row| row.unit != Unit::Milliseconds && repeats(row, Side::Linux));
    let bars = Vec::from_iter(rates.filter_map(|row| Some((&row.name, row.ratio(Side::Linux)?))));
    let ratios = bars.iter().map(|(_, ratio)| *ratio);
    let measure = if results.is_intel {
        "instructions"
    } else {
        "time"
    };
    let scale = LONGEST_BAR / ratios.fold(1.0, f64::max);
    let bottom = TOP + PITCH * bars.len() as f64;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-size="15" font-weight="bold">Quod's speed as a multiple of Linux's, by {measure}, on Xen under emulation</text>
"##,
        bottom + 12.0
    );
    for (index, (name, ratio)) in bars.into_iter().enumerate() {
        let top = TOP + PITCH * index as f64;
        let (baseline, length) = (top + 14.0, ratio * scale);
        let (label, figure) = (LABELS - 8.0, LABELS + length.max(scale) + 8.0);
        svg += &format!(
            r##"<text x="{label}" y="{baseline}" text-anchor="end">{name}</text>
<rect x="{LABELS}" y="{top}" width="{length:.1}" height="18" fill="#2b6cb0"/>
<text x="{figure:.1}" y="{baseline}">{ratio:.2}x</text>
"##
        );
    }
    let (linux, above) = (LABELS + scale, TOP - 10.0);
    svg + &format!(
        r##"<path d="M{linux:.1} {above}V{bottom}" stroke="#dd6b20" stroke-width="2"/>
<text x="{linux:.1}" y="{}" text-anchor="middle" fill="#9c4221">Linux</text>
</svg>
"##,
        above - 3.0
    )
}
