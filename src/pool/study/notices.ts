/** What a study's user must know of its rows. It comes from the rows, so whoever resumes or attaches hears it too. */
import { formatEstimate } from "../../stats/estimates.ts";
import { show } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import type { Row, RowSink } from "../results/job_rows.ts";
import type { RowValue } from "./row_tally.ts";
import { mayBeZero, type Study, targetFor } from "./study.ts";

export function studyNotices(study: Study, say: (line: string) => void): RowSink {
  const missed = new Examples(
    `warning: these rows missed their target error in ${study.repeats} repeats, and have targetMet false:`,
  );
  const zero = new Examples("warning: these means may be zero, which reaches no target in %:");
  const constant = new Examples(
    "these fields never varied, so their error of 0 is wrong if an event is too rare for so few repeats:",
  );
  const partial = new Examples(
    "these fields had no value in some repeats. Their means are of the others, which NAME.count counts:",
  );
  const dropped = new Examples("these fields are left empty, since they vary and are not numbers:");
  /** The last two notices name each field once. */
  const named = new Map<Examples, Set<string>>();

  function note({ index, input, value }: Row): void {
    const cells = value as RowValue;
    const addOnce = (examples: Examples, field: string): void => {
      const fields = named.get(examples) ?? new Set();
      if (!fields.has(field)) examples.add(() => `${show(field)} (first in row ${index})`);
      named.set(examples, fields.add(field));
    };
    if (cells.targetMet === false) missed.add(() => String(index));
    for (const [column, cell] of Object.entries(cells)) {
      const [, field, figure] = /^(.*)\.(mean|standardError|count)$/s.exec(column) ?? [];
      if (field === undefined && cell === null) addOnce(dropped, column);
      if (figure === "count") addOnce(partial, field);
      if (figure !== "standardError") continue;
      const estimate = { mean: cells[`${field}.mean`] as number, standardError: cell as number };
      const isEcho = Object(input)[field] === estimate.mean;
      if (cell === 0 && !isEcho) constant.add(() => `${show(field)} in row ${index}`);
      if (!cells.targetMet && targetFor(field, study)?.isRelative && mayBeZero(estimate)) {
        zero.add(() => `${show(field)} in row ${index} (${formatEstimate(estimate)})`);
      }
    }
  }

  return {
    write(rows): void {
      for (const row of rows) if (row.error === undefined) note(row);
    },
    close(): void {
      for (const examples of [missed, zero, constant, partial, dropped]) {
        examples.notices().forEach(say);
      }
    },
  };
}
