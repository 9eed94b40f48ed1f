/** How a job's result is printed. A terminal gets estimates as people write them, and a pipe all digits. */
import { inspect } from "node:util";
import { toJson } from "../runtime/storage/json.ts";
import { formatEstimate, formatInFull, formatQuantiles } from "../stats/estimates.ts";
import { statisticsOfAccumulator } from "../stats/statistics.ts";
import { alignColumns } from "./terminal.ts";

/** Makes `inspect` show the accumulators in a value by their estimates. */
export function markEstimates(root: unknown): void {
  const values = new Set([root]);
  for (const value of values) {
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) continue;
    const shown = shortForm(value);
    if (shown !== undefined) {
      Object.defineProperty(value, inspect.custom, { value: () => shown, configurable: true });
      continue;
    }
    for (const item of value instanceof Map ? value.values() : Object.values(value)) {
      if (typeof item === "object") values.add(item);
    }
  }
}

function shortForm(value: object): unknown {
  const { estimates, quantiles } = statisticsOfAccumulator("", value) ?? {};
  if (quantiles !== undefined) return formatQuantiles(quantiles[0]).join(", ");
  if (estimates === undefined) return undefined;
  const texts = estimates.map(formatInFull);
  if (!("matrix" in value) || "knownMeans" in value) return texts[0];
  return { mean: texts.map((text) => ({ [inspect.custom]: () => text })), matrix: value.matrix };
}

/** A study's rows, with each mean and its error in one column. */
export function describeRows(rows: Record<string, unknown>[]): string {
  const described = rows.map((row) => {
    const cells = new Map<string, string>();
    for (const [column, cell] of Object.entries(row)) {
      const [, field, figure] = /^(.*)\.(mean|standardError)$/s.exec(column) ?? [];
      const mean = row[`${field}.mean`];
      const standardError = row[`${field}.standardError`];
      if (mean === undefined || standardError === undefined) {
        cells.set(column, typeof cell === "object" ? cell ? toJson(cell) : "" : String(cell));
      } else if (figure === "mean") {
        const hasBoth = typeof mean === "number" && typeof standardError === "number";
        const text = hasBoth ? formatEstimate({ mean, standardError }) : String(mean ?? "");
        cells.set(field in row ? column : field, text);
      }
    }
    return cells;
  });
  const columns = [...new Set(described.flatMap((cells) => [...cells.keys()]))];
  const lines = described.map((cells) => columns.map((column) => cells.get(column) ?? ""));
  return alignColumns([columns, ...lines]).join("\n");
}

/** The same as CSV, with all digits. */
export async function rowsAsCsv(
  values: Record<string, unknown>[],
  say: (line: string) => void,
): Promise<string> {
  const { Table } = await import("../pool/files/row_formats.ts");
  const table = new Table(",", { skipsFailures: false });
  const rows = values.map((value, index) => ({ index, input: undefined, value }));
  for (const row of rows) table.fits(row);
  table.widen();
  table.notices().forEach(say);
  return (table.header() + table.render(rows)).slice(0, -1);
}
