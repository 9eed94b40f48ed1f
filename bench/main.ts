/** Measures Skein and its peers in turn, and prints tables. Arguments pick groups by name. */
import { cpus } from "node:os";
import { type Bar, chart } from "./chart.ts";
import { type Figures, skein } from "./commands.ts";
import type { Group } from "./row.ts";
import { SECTIONS } from "./sections.ts";

const RUNS = Number(Deno.env.get("SKEIN_BENCH_RUNS") ?? 3);
const CHART = Deno.env.get("SKEIN_BENCH_CHART");

const brief = (value: number): string =>
  value.toLocaleString("en-US", { maximumSignificantDigits: 3 });

function summary(
  runs: Record<string, Figures>[],
  name: string,
): { median: number; text: string } | undefined {
  const [key, side = "Skein"] = name.split(":").reverse();
  const values = runs.map((run) => run[side][key]).filter(Number.isFinite).sort((a, b) => a - b);
  if (values.length === 0) return undefined;
  const median = values[values.length >> 1];
  if (runs.length === 1) return { median, text: brief(median) };
  const lacking = values.length < runs.length ? `, ${runs.length - values.length} failed` : "";
  return {
    median,
    text: `${brief(median)} (${brief(values[0])}–${brief(values.at(-1)!)}${lacking})`,
  };
}

const HEADLINES = "At a glance";
const tables = new Map(
  [HEADLINES, ...Object.keys(SECTIONS)].map((title) => [title, [] as string[]]),
);
const bars: Bar[] = [];

async function measure(section: string, { name, sides, rows }: Group): Promise<void> {
  const runs: Record<string, Figures>[] = Array.from({ length: RUNS }, () => ({}));
  for (const run of runs) {
    for (const [side, measureSide] of Object.entries(sides)) run[side] = await measureSide();
  }
  for (const { label, headline, against, atMost, atLeast, ...row } of rows) {
    const [own, other] = [row.own, row.other].map((key) => key ? summary(runs, key) : undefined);
    const peer = against ?? row.other?.split(":")[0];
    const ratio = own && other && own.median / other.median;
    const bound = atMost ?? atLeast;
    const judged = row.other ? ratio : own?.median;
    const isMet = judged !== undefined &&
      (atMost !== undefined ? judged <= atMost : judged >= atLeast!);
    const verdict = judged === undefined ? "" : isMet ? ": met" : ": **missed**";
    const cells = [
      headline ?? `${name}: ${label}`,
      own?.text ?? "failed",
      peer ? `${peer}: ${other?.text ?? "missing"}` : "",
      ratio ? brief(ratio) : "",
      bound === undefined ? "" : `${atMost === undefined ? "≥" : "≤"} ${brief(bound)}${verdict}`,
    ];
    const line = `| ${cells.join(" | ")} |`;
    // The tables come at the end of a long run, so each row is also shown as it is measured.
    console.error(line);
    tables.get(headline ? HEADLINES : section)!.push(line);
    if (!ratio || !bound || against || peer === "global") continue;
    const [lead, target] = [ratio, bound].map((value) => atMost ? 1 / value : value);
    bars.push({
      label: `${name}: ${label.replace(/ \(.*\)$/, "")}, against ${peer}`,
      lead,
      target,
    });
  }
}

const isPicked = (text: string): boolean =>
  Deno.args.some((word) => text.toLowerCase().includes(word.toLowerCase()));

// The first runs fill Deno's cache of compiled code.
for (const line of ["run bench/start.ts", "pool --nodes 2 bench/jobs/empty.ts"]) skein(line);
for (const [section, groups] of Object.entries(SECTIONS)) {
  for (const group of groups) {
    if (Deno.args.length === 0 || isPicked(`${section}: ${group.name}`)) {
      await measure(section, group);
    }
  }
}
const { length: cores, 0: { model } } = cpus();
console.log(`${cores} × ${model}, Deno ${Deno.version.deno}. Medians of ${RUNS}, with ranges.`);
for (const [title, lines] of tables) {
  if (lines.length === 0) continue;
  console.log(
    `\n## ${title}\n\n| Work | Skein | Against | Ratio | Target |\n|---|---|---|---|---|`,
  );
  console.log(lines.join("\n"));
}
if (CHART) Deno.writeTextFileSync(CHART, chart(bars));
