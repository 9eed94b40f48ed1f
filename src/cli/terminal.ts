/** The command's own output, and the signals that it answers. */
import process from "node:process";
import { isatty } from "node:tty";
import type { OutputQueue } from "../runtime/process/output_queue.ts";
import { type Output, printable, queueOutput, STANDARD_OUTPUT } from "../runtime/process/stdio.ts";
import { onStatusSignal, takeDebugSignal } from "../runtime/process/user_signals.ts";

let queues: OutputQueue[] = [];
/** The exit status that stands for the signal which has told the command to end, if one has. */
let signalStatus: number | undefined;

export function print(text: string, output: Output = STANDARD_OUTPUT): void {
  output.stdout(new TextEncoder().encode(`${text}\n`));
}

/** Later lines are indented, so that text from a job cannot pass for a line of Skein's. */
export function complain(message: string): void {
  const text = message.split("\n").map(printable).join("\n  ");
  STANDARD_OUTPUT.stderr(new TextEncoder().encode(`skein: ${text}\n`));
}

/** Keeps a slow reader from blocking the command. Call `closeOutput` before it exits. */
export function openOutput(): void {
  queues = queueOutput();
}

/** Waits until all output is written or given up, and resolves to the status to exit with. */
export async function closeOutput(status: number): Promise<number> {
  const flush = (): Promise<unknown> => Promise.all(queues.map(({ flushed }) => flushed));
  await flush();
  const dropped = queues.reduce((sum, { droppedBytes }) => sum + droppedBytes, 0);
  if (dropped === 0) return status;
  complain(`up to ${dropped} bytes of output are dropped, since nobody was reading them`);
  await flush();
  return status === 0 ? signalStatus ?? 1 : status;
}

export function onSignals(handlers: { interrupt(): void; terminate(): void }): void {
  const ending = (handler: () => void, status: number) => (): void => {
    signalStatus ??= status;
    for (const queue of queues) queue.hurry();
    handler();
  };
  const terminate = ending(handlers.terminate, 143);
  process.on("SIGINT", ending(handlers.interrupt, 130));
  process.on("SIGTERM", terminate);
  // Deno and Node.js undo nohup's ignoring of SIGHUP. So without a terminal, assume nohup and
  // ignore the signal here.
  process.on("SIGHUP", isatty(1) || isatty(2) ? terminate : () => {});
}

/** Neither SIGUSR1 nor SIGUSR2 ends the command, unless it is the `leaveSignal`, which means SIGTERM. */
export function takeUserSignals(leaveSignal: string | undefined): void {
  const leave = (): void => void process.kill(process.pid, "SIGTERM");
  takeDebugSignal(leaveSignal === "SIGUSR1" ? leave : undefined);
  onStatusSignal(leaveSignal === "SIGUSR2" ? leave : () => {});
}

/** Calls `leave` at any signal to end. The signal that it returns is aborted only by SIGINT. */
export function leaveOnSignals(leave: () => void): AbortSignal {
  const interrupted = new AbortController();
  onSignals({ interrupt: () => (interrupted.abort(), leave()), terminate: leave });
  return interrupted.signal;
}

/** The lines of a table. Whatever its cells hold stays text. */
export function alignColumns(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0].map((_, at) =>
    cells.reduce((most, row) => Math.max(most, row[at].length), 0)
  );
  return cells.map((row) => row.map((cell, at) => cell.padEnd(widths[at])).join("  ").trimEnd());
}
