import { encode } from "uqr";

/** The modules, dark as `true`, inside the quiet zone that scanners need. */
function modules(text: string, border: number): boolean[][] {
  return encode(text, { ecc: "L", border }).data;
}

/** One SVG path of unit squares, and the side of the square that holds it. */
export function qrPath(text: string): { size: number; path: string } {
  const rows = modules(text, 4);
  const squares = rows.flatMap((row, y) => row.map((dark, x) => (dark ? `M${x} ${y}h1v1h-1z` : "")));
  return { size: rows.length, path: squares.join("") };
}

export function qrSvg(text: string): string {
  const { size, path } = qrPath(text);
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${size} ${size}" shape-rendering="crispEdges">` +
    `<rect width="${size}" height="${size}" fill="#fff"/><path d="${path}"/></svg>`
  );
}

/** Sets both colours, so that it scans on dark and light terminals alike. */
export function qrTerminal(text: string): string {
  const rows = modules(text, 2);
  const lines = rows.flatMap((top, y) =>
    y % 2 ? [] : [top.map((dark, x) => " ▀▄█"[Number(dark) + 2 * Number(rows[y + 1]?.[x] ?? false)]).join("")],
  );
  return lines.map((line) => `\x1b[38;5;16;48;5;231m${line}\x1b[0m`).join("\n");
}
