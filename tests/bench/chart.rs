//! The chart: a bar for each ratio to the peer.

use crate::report::Comparison;

const LABELS: f64 = 320.0;
const BARS: f64 = 400.0;
const ROW: f64 = 26.0;
const TOP: f64 = 44.0;

pub(crate) fn draw(comparisons: &[Comparison]) -> String {
    let rows: Vec<(&Comparison, f64)> =
        comparisons.iter().filter_map(|row| Some((row, row.ratio()?))).collect();
    let scale = BARS / rows.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let (width, height) = (LABELS + BARS + 70.0, TOP + ROW * rows.len() as f64 + 10.0);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-weight="bold">Requests a second, as a multiple of the peer's.</text>
"##
    );
    for (index, (row, ratio)) in rows.into_iter().enumerate() {
        let bar = ratio * scale;
        svg += &format!(
            r##"<g transform="translate({LABELS} {top})"><text x="-8" y="14" text-anchor="end">{name}</text>
<rect width="{bar:.0}" height="18" fill="#5b9bd5"/>
<text x="{end:.0}" y="14">{ratio:.1}×</text></g>
"##,
            top = TOP + ROW * index as f64,
            name = row.name,
            end = bar + 8.0,
        );
    }
    svg + "</svg>\n"
}
