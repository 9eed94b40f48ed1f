/** A bar chart of how Skein compares with each target's peer, as SVG. */

export interface Bar {
  label: string;
  /** Above 1, Skein is ahead. */
  lead: number;
  target: number;
}

const [WIDTH, ROW, AXIS, DECADE] = [980, 22, 700, 90];
const escaped = (text: string): string =>
  text.replace(/[&<]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const xOf = (lead: number): number => Math.round(AXIS + DECADE * Math.log10(lead));

export function chart(bars: Bar[]): string {
  const height = ROW * (bars.length + 3);
  const grid = [0.1, 1, 10, 100, 1000].map((lead) =>
    `<path d="M${xOf(lead)} ${2 * ROW}V${height - ROW / 2}" stroke="#ccc"/>` +
    `<text x="${xOf(lead) + 12}" y="${1.8 * ROW}">${lead}×</text>`
  );
  const rows = bars.map(({ label, lead, target }, at) => {
    const [x, y] = [xOf(lead), ROW * (at + 2) + 4];
    return `<text x="${AXIS - 1.5 * DECADE}" y="${y + 11}">${escaped(label)}</text>` +
      `<path d="M${AXIS} ${y}H${x}v14H${AXIS}z" fill="${
        lead >= target ? "#2b7bba" : "#e08a2c"
      }"/>` +
      `<path d="M${xOf(target)} ${y - 2}v18" stroke="#000" stroke-width="2"/>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12" text-anchor="end">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${
      WIDTH - 4
    }" y="16">Skein's speed ÷ the peer's. A black mark is the target, and an orange bar misses it.</text>`,
    ...grid,
    ...rows,
    "</svg>\n",
  ].join("\n");
}
