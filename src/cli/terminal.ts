/** The command's own output, and the signals that it answers. */
import process from "node:process";
import { isatty } from "node:tty";
import { type Output, printable, STANDARD_OUTPUT, writeAll } from "../runtime/process/stdio.ts";

export function print(text: string, output: Output = STANDARD_OUTPUT): void {
  output.stdout(new TextEncoder().encode(`${text}\n`));
}

/** Later lines are indented, so that text from a job cannot pass for a line of Skein's. */
export function complain(message: string): void {
  const text = message.split("\n").map(printable).join("\n  ");
  writeAll("stderr", new TextEncoder().encode(`skein: ${text}\n`));
}

export function onSignals(handlers: { interrupt(): void; terminate(): void }): void {
  process.on("SIGINT", handlers.interrupt);
  process.on("SIGTERM", handlers.terminate);
  // Deno and Node.js undo nohup's ignoring of SIGHUP. So without a terminal, assume nohup and
  // ignore the signal here.
  process.on("SIGHUP", isatty(1) || isatty(2) ? handlers.terminate : () => {});
}
