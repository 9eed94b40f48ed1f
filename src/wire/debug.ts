/** Logging by libp2p's convention: `DEBUG=skein:*`. Nothing that is logged may hold a secret. */
type Log = (format: string, ...values: unknown[]) => void;

const { process } = globalThis;
/** The logger is loaded only on demand, since it would cost every process some milliseconds. */
const library = process?.env.DEBUG ? await import("@libp2p/logger") : undefined;

export function debug(area: "process" | "mesh" | "node" | "lanes"): Log {
  const log = library?.logger(`skein:${area}`);
  return log?.enabled
    ? (format, ...values) => log(`[%d] ${format}`, process.pid, ...values)
    : () => {};
}
