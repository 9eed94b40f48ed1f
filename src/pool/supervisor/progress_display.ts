import process from "node:process";
import { isatty } from "node:tty";
import type { createLogUpdate } from "log-update";
import { type Output, printable, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { describeStatistics } from "../../stats/estimates.ts";
import type { Progress } from "../protocol.ts";
import { formatDuration, labelOf, type PoolStatus } from "../status.ts";

const RATE_SPAN_MS = 5000;
const ESTIMATES_IN_LINE = 2;
const FIRST_LINE_MS = 2000;
const LONGEST_PAUSE_MS = 60_000;

/** With commas between the thousands. `toLocaleString` would add 10 ms to every start. */
function grouped(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

export function counted(count: number, noun: string): string {
  return `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
}

function progressLine(
  { done, total, workers, losses, rows, ...statistics }: Progress,
  perSecond: number,
): string {
  const isBounded = Number.isFinite(total) && total > 0;
  const rate = perSecond < 10 ? perSecond.toFixed(1) : grouped(Math.round(perSecond));
  return [
    ...describeStatistics(statistics).slice(0, ESTIMATES_IN_LINE).map(({ text }) =>
      printable(text)
    ),
    ...rows ? [`${grouped(rows.done)}/${counted(rows.total, "row")}`] : [],
    isBounded
      ? `${grouped(done)}/${counted(total, "task")} (${Math.floor(100 * done / total)}%)`
      : counted(done, "task"),
    `${rate}/s`,
    ...isBounded && perSecond > 0
      ? [`${formatDuration(1000 * (total - done) / perSecond)} left`]
      : [],
    counted(workers, "worker"),
    `${counted(losses, "node")} lost`,
  ].join(", ");
}

export function describeStatus(
  status: PoolStatus,
): string[] {
  const { job, done, total, rows, workers, losses, preview, awaited, hosts, events } = status;
  const ofRows = rows ? `${grouped(rows.done)} of ${counted(rows.total, "row")} and ` : "";
  const tasks = Number.isFinite(total)
    ? `${grouped(done)} of ${counted(total, "task")}`
    : counted(done, "task");
  return [
    `${job}: ${ofRows}${tasks} done, ${counted(workers, "worker")}, ${
      counted(losses, "node")
    } lost`,
    `So far: ${preview}`,
    ...describeStatistics(status).map(({ text, count }) =>
      `  ${text}, from ${counted(count, "value")}`
    ),
    ...awaited
      ? [
        `Waiting for: ${
          rows ? `repeat ${awaited.repeat} of row` : "task"
        } ${awaited.task}, with a worker on ${awaited.host} for ${formatDuration(awaited.forMs)}`,
      ]
      : [],
    "Hosts:",
    ...hosts.map(({ id, name, zone, workers, tasks, hasMaster, setAside }) =>
      `  ${labelOf({ id, name }, hosts)}${zone ? ` (${zone})` : ""}: ${
        counted(workers, "worker")
      }, ${counted(tasks, "task")}${hasMaster ? ", master" : ""}${
        setAside ? `, set aside for ${setAside}` : ""
      }`
    ),
    "Lately:",
    ...events.slice(-10).map(({ atMs, type, host }) =>
      `  ${new Date(atMs).toISOString()} ${type} ${host}`
    ),
  ];
}

/** On a terminal, a line that stays below the output. In a pipe, a plain line now and then. */
export class Display implements Output {
  private readonly isTerminal = isatty(2) && process.env.TERM !== "dumb";
  private live: ReturnType<typeof createLogUpdate> | undefined;
  private readonly samples: { atMs: number; done: number }[] = [];
  private line = "";
  private pauseMs = FIRST_LINE_MS;
  private nextLineMs = performance.now() + FIRST_LINE_MS;

  readonly stdout = (lines: Uint8Array): void => this.above("stdout", lines);
  readonly stderr = (lines: Uint8Array): void => this.above("stderr", lines);

  update(progress: Progress): void {
    const { samples } = this;
    const atMs = performance.now();
    samples.push({ atMs, done: progress.done });
    // With slow tasks, measure the rate over a longer time, or it would mostly be zero.
    while (
      atMs - samples[1]?.atMs > RATE_SPAN_MS &&
      (samples[1].done + 10 < progress.done || samples.length > 6000)
    ) {
      samples.shift();
    }
    const perSecond = 1000 * (progress.done - samples[0].done) / (atMs - samples[0].atMs || 1);
    this.line = progressLine(progress, Math.max(0, perSecond));
    if (this.isTerminal) return void this.redraw();
    if (atMs < this.nextLineMs) return;
    this.nextLineMs = atMs + this.pauseMs;
    this.pauseMs = Math.min(1.5 * this.pauseMs, LONGEST_PAUSE_MS);
    STANDARD_OUTPUT.stderr(new TextEncoder().encode(`skein: ${this.line}\n`));
  }

  close(): void {
    this.line = "";
    this.live?.clear();
  }

  /** The library takes long to load, so that is put off until the job is running. */
  private async redraw(): Promise<void> {
    const { createLogUpdate } = await import("log-update");
    this.live ??= createLogUpdate(process.stderr, { showCursor: true });
    if (this.line !== "") this.live(this.line);
  }

  private above(stream: keyof Output, lines: Uint8Array): void {
    this.live?.clear();
    STANDARD_OUTPUT[stream](lines);
    if (this.line !== "") this.live?.(this.line);
  }
}
