/** Measures Skein and its peers in turn, and prints a table. Arguments pick groups by name. */
import { cpus } from "node:os";
import { type Bar, chart } from "./chart.ts";
import { type Figures, skein } from "./commands.ts";
import { GROUPS } from "./groups.ts";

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
  const lacking = values.length < runs.length ? `, ${runs.length - values.length} failed` : "";
  return {
    median,
    text: `${brief(median)} (${brief(values[0])}–${brief(values.at(-1)!)}${lacking})`,
  };
}

const { length: cores, 0: { model } } = cpus();
console.log(`${cores} × ${model}, Deno ${Deno.version.deno}. Medians of ${RUNS}, with ranges.\n`);
console.log("| Work | Skein | Against | Ratio | Target |\n|---|---|---|---|---|");
// The first runs fill Deno's cache of compiled code.
for (const line of ["run bench/start.ts", "pool --nodes 2 bench/jobs/empty.ts"]) skein(line);
const bars: Bar[] = [];
for (const { name, sides, rows } of GROUPS) {
  const isPicked = Deno.args.some((word) => name.toLowerCase().includes(word.toLowerCase()));
  if (Deno.args.length > 0 && !isPicked) continue;
  const runs: Record<string, Figures>[] = Array.from({ length: RUNS }, () => ({}));
  for (const run of runs) {
    for (const [side, measure] of Object.entries(sides)) run[side] = await measure();
  }
  for (const { label, against, atMost, atLeast, ...row } of rows) {
    const [own, other] = [row.own, row.other].map((key) => key ? summary(runs, key) : undefined);
    const peer = against ?? row.other?.split(":")[0];
    const ratio = own && other && own.median / other.median;
    const bound = atMost ?? atLeast;
    const judged = row.other ? ratio : own?.median;
    const isMet = judged !== undefined &&
      (atMost !== undefined ? judged <= atMost : judged >= atLeast!);
    const verdict = judged === undefined ? "" : isMet ? ": met" : ": **missed**";
    const cells = [
      `${name}: ${label}`,
      own?.text ?? "failed",
      peer ? `${peer}: ${other?.text ?? "missing"}` : "",
      ratio ? brief(ratio) : "",
      bound === undefined ? "" : `${atMost === undefined ? "≥" : "≤"} ${brief(bound)}${verdict}`,
    ];
    console.log(`| ${cells.join(" | ")} |`);
    if (!ratio || !bound || against || peer === "global") continue;
    const [lead, target] = [ratio, bound].map((value) => atMost ? 1 / value : value);
    bars.push({
      label: `${name}: ${label.replace(/ \(.*\)$/, "")}, against ${peer}`,
      lead,
      target,
    });
  }
}
if (CHART) Deno.writeTextFileSync(CHART, chart(bars));
