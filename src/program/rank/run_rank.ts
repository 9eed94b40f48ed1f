/**
 * Runs a rank on a real thread or in a sandbox: loads its module, awaits its world, and calls it.
 */
import type { Actor } from "../../actors/actor.ts";
import { Send } from "../../actors/operations.ts";
import type { RankIo } from "../../mpi/state/rank_state.ts";
import * as errors from "../../wire/errors.ts";
import { checkProgram, Rank } from "./rank.ts";
import type { InitialWorld, Program, RankCommand, RankReport } from "./rank.ts";
import { waitsOf } from "./waits.ts";

export interface RankThreadSetup extends RankCommand {
  /** The module as one file, on a host that may not have it. */
  code?: Uint8Array;
  /** Where the files that came with the code are. */
  files?: string;
  /** The module, as the user named it. */
  name: string;
  /** How many ranks the program starts with. */
  ranks: number;
  /**
   * Whether the rank was added after the start. If its module fails to load, only the call that
   * asked for the rank fails, and not the program.
   */
  isAdded: boolean;
  /** Whether the rank's return value is sent to the supervisor. */
  keepsValues: boolean;
}

/** What a node passes on to a rank from the supervisor. One with an `id` answers a request. */
export type RankOrder =
  | { initial: InitialWorld }
  | { isDismissed: true }
  | { isWaitDump: true }
  | { id: number };

export interface RankThread {
  actor: Actor;
  report(report: RankReport): void;
  /** Ends the thread. The node has already been told, so this need not be immediate. */
  exit(): void;
  expose?: RankIo["expose"];
}

const LINGER_CHECK_MS = 50;

function later(ms: number, callback: () => void): void {
  // A timer's delay has 31 bits, and a longer one fires at once.
  if (ms > 2 ** 30) setTimeout(() => later(ms - 2 ** 30, callback), 2 ** 30);
  else setTimeout(callback, ms);
}

async function load({ module, code, files }: RankThreadSetup): Promise<{ default: unknown }> {
  if (code === undefined) return import(module);
  // Shipped code takes the error classes from here, so that `instanceof` works.
  Object.assign(globalThis, { [Symbol.for("skein.errors")]: errors });
  return (await import("../../runtime/bundling/shipped_code.ts")).importShipped(code, files);
}

/** Starts the rank. Returns the handler for exceptions that nothing has caught. */
export function runRank(setup: RankThreadSetup, thread: RankThread): (error: unknown) => void {
  const { actor } = thread;
  const { name, keepsValues, isAdded } = setup;
  let rank: Rank | undefined;

  const report = (report: RankReport): void => {
    if (report.type !== "returned") return thread.report(report);
    try {
      thread.report(keepsValues ? report : { ...report, value: undefined });
    } catch (error) {
      const cause = errors.messageOf(error).replace("data.report.", "");
      throw new TypeError(`The return value cannot be sent. ${cause}`);
    }
  };
  const end = (last: RankReport): void => {
    report(last);
    thread.exit();
  };
  const fail = (error: unknown): void =>
    rank ? rank.fail(error) : report({ type: "threw", stack: errors.stackOf(error) });
  /** Ends an added rank's thread once its sends finish, so that its thread index can be reused. */
  const linger = (): void => {
    const isSending = actor.mailbox.operations().some((operation) => operation instanceof Send);
    if (isSending) later(LINGER_CHECK_MS, linger);
    else actor.endpoint.flushed().then(() => end({ type: "vacating" }));
  };

  const leaving = new AbortController();
  const created = new Promise<Rank>((resolve) =>
    actor.listeners.add((event) => {
      if (event.type === "leave") leaving.abort();
      const order = event.type === "order" ? event.order as RankOrder : undefined;
      if (order && "isDismissed" in order) end({ type: "vacating" });
      if (order && "isWaitDump" in order) {
        // Answer from a timer. In this microtask a collective may be between two of its waits, and
        // would seem to wait for nothing.
        later(0, () => report({ type: "waiting", waits: waitsOf(actor) }));
      }
      if (!order || !("initial" in order)) return;
      const disk = globalThis.process.getBuiltinModule("node:fs");
      const die = (reason: string): void => end({ type: "lost", reason });
      const io = { later, die, disk, expose: thread.expose };
      const { signal } = leaving;
      resolve(rank = new Rank(actor, order.initial, { ...setup, signal, report, io }));
    })
  );
  load(setup).then(async ({ default: program }) => {
    const problem = checkProgram(program, name);
    if (isAdded) report({ type: "loaded", problem });
    else if (problem !== undefined) report({ type: "unusable", message: problem });
    if (problem !== undefined) return;
    const runner = await created;
    await runner.run(program as Program);
    if (isAdded && runner.self.hasReturned) linger();
  }, (error) => {
    if (isAdded) report({ type: "loaded", problem: `${name} threw ${errors.stackOf(error)}` });
    else fail(error);
  });
  return fail;
}
