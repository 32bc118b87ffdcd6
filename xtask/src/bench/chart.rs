//! A bar chart of Quod's rates as multiples of Linux's.

use super::results::{Results, Side};

const WIDTH: f64 = 760.0;
const LABELS: f64 = 210.0;
const LONGEST_BAR: f64 = 340.0;
const TOP: f64 = 56.0;
const PITCH: f64 = 24.0;

/// The chart as SVG.
pub fn draw(results: &Results) -> String {
    let rates = results.rows.iter().filter(|row| row.unit != "ms");
    let bars: Vec<_> = rates
        .filter_map(|row| Some((row, row.median(Side::Quod)?, row.median(Side::Linux)?)))
        .collect();
    let ratios = bars.iter().map(|(_, quod, linux)| quod / linux);
    let scale = LONGEST_BAR / ratios.fold(1.0, f64::max);
    let bottom = TOP + PITCH * bars.len() as f64;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-size="15" font-weight="bold">Quod as a multiple of Linux's better result, on Xen under emulation</text>
"##,
        bottom + 12.0
    );
    for (index, (row, quod, linux)) in bars.into_iter().enumerate() {
        let (top, ratio) = (TOP + PITCH * index as f64, quod / linux);
        let (name, unit, baseline, length) = (&row.name, row.unit, top + 14.0, ratio * scale);
        let (label, figure) = (LABELS - 8.0, LABELS + length.max(scale) + 8.0);
        svg += &format!(
            r##"<text x="{label}" y="{baseline}" text-anchor="end">{name}</text>
<rect x="{LABELS}" y="{top}" width="{length:.1}" height="18" fill="#2b6cb0"/>
<text x="{figure:.1}" y="{baseline}">{ratio:.2}x <tspan fill="#555">({quod:.0} to {linux:.0} {unit})</tspan></text>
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
