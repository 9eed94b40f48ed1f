/** Runs a rank on a real thread: loads its module, awaits its world, and calls it. */
import { Send } from "../../actors/operations.ts";
import type { RankIo } from "../../mpi/state/rank_state.ts";
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import type { ActorThread } from "../../runtime/threads/actor_thread.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import * as errors from "../../wire/errors.ts";
import {
  type CacheAnswer,
  type CacheRequest,
  type CacheSettings,
  programKey,
} from "../checkpoints/cache.ts";
import { CacheClient } from "../checkpoints/cache_client.ts";
import type { CompiledSetup } from "../outside/protocol.ts";
import { HostNews, type SparesOrder } from "./host_news.ts";
import { checkProgram, isResilient, Rank, sendReport } from "./rank.ts";
import type { InitialWorld, Program, RankCommand, RankReport } from "./rank.ts";
import { ABANDONED } from "./recovery_hooks.ts";
import { StallWatch } from "./stall_watch.ts";
import { waitsOf } from "./waits.ts";

export interface RankThreadSetup extends RankCommand {
  /** The module as one file, on a host that may not have it. */
  code?: Uint8Array;
  /** Where the files that came with the code are. */
  files?: string;
  /** The folder of the `CodeSnapshot` that a module which is not shipped is loaded through. */
  snapshot?: string;
  cache?: CacheSettings;
  /** Set if `code` holds a module that `skein cc` has built. */
  compiled?: CompiledSetup;
  /** How much the rank sends to a peer on another node before it asks for a lane. */
  laneThresholdBytes?: number;
  /** In a sandbox it shares no memory with its node, which serves its lanes. */
  isSandboxed?: boolean;
  env?: Record<string, string>;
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
  | SparesOrder
  | CacheAnswer
  | { id: number };

/**
 * What a rank asks of its node beside its frames. The node serves a window's shared array while the
 * rank computes, and writes its checkpoints for the same reason.
 */
export type RankQuestion = CacheRequest | { type: "expose"; context: number; array?: TypedArray };

interface Loaded {
  exports: { default: unknown };
  /** Identifies the code. For shipped code the supervisor supplies that. */
  hash?: string;
}

/** Imports what runs a compiled program. That builds on `resilient`, which builds on this folder. */
export type CompiledLoader = () => Promise<{
  loadCompiled(
    bytes: Uint8Array,
    setup: CompiledSetup,
    name: string,
    env: Record<string, string | undefined>,
  ): Promise<Program>;
}>;

const LINGER_CHECK_MS = 50;

/** A compiled program may make these reports in the middle of a line of its output. */
const IN_PASSING = new Set<RankReport["type"]>(["request", "notice", "waiting", "stalled"]);

function later(ms: number, callback: () => void): void {
  // A timer's delay has 31 bits, and a longer one fires at once.
  if (ms > 2 ** 30) setTimeout(() => later(ms - 2 ** 30, callback), 2 ** 30);
  else setTimeout(callback, ms);
}

async function load(setup: RankThreadSetup, compiledLoader: CompiledLoader): Promise<Loaded> {
  const { module, code, files, snapshot } = setup;
  if (code === undefined) return await importFromSnapshot(module, snapshot);
  const { importShipped, unpackCode } = await import("../../runtime/bundling/shipped_code.ts");
  if (setup.compiled !== undefined) {
    const { loadCompiled } = await compiledLoader();
    const env = { ...setup.isSandboxed ? setup.env : globalThis.process.env };
    const program = await loadCompiled(unpackCode(code).bundle, setup.compiled, setup.name, env);
    return { exports: { default: program }, hash: setup.cache?.codeHash };
  }
  // Shipped code takes the error classes from here, so that `instanceof` works.
  Object.assign(globalThis, { [Symbol.for("skein.errors")]: errors });
  return { exports: await importShipped(code, files), hash: setup.cache?.codeHash };
}

/** Starts the rank. Returns the handler for exceptions that nothing has caught. */
export function runRank(
  thread: ActorThread<RankThreadSetup>,
  compiledLoader: CompiledLoader,
): (error: unknown) => void {
  const { actor, setup } = thread;
  const { name, keepsValues, isAdded } = setup;
  let rank: Rank | undefined;

  const report = (report: RankReport): void => {
    const inPassing = setup.compiled !== undefined && IN_PASSING.has(report.type);
    sendReport(report, keepsValues, (sent) => thread.report(sent, inPassing));
  };
  const end = (last: RankReport): void => {
    report(last);
    thread.exit(true);
  };
  const fail = (error: unknown): void => {
    if (rank === undefined) report({ type: "threw", stack: errors.stackOf(error) });
    else if (!(ABANDONED in Object(error))) rank.fail(error);
  };
  /** Ends an added rank's thread once its sends finish, so that its thread index can be reused. */
  const linger = (): void => {
    const isSending = actor.mailbox.operations().some((operation) => operation instanceof Send);
    if (isSending) later(LINGER_CHECK_MS, linger);
    else actor.endpoint.flushed().then(() => end({ type: "vacating" }));
  };

  const news = new HostNews(actor);
  const stalls = new StallWatch(actor, () => rank?.waits().isBlocked === true);
  stalls.start(() => report({ type: "stalled" }));
  const created = new Promise<Rank>((resolve) =>
    actor.listeners.add((event) => {
      const order = event.type === "order" ? event.order as RankOrder : undefined;
      if (order && "isDismissed" in order) end({ type: "vacating" });
      if (order && "isWaitDump" in order) {
        // Answer from a timer. In this microtask a collective may be between two of its waits, and
        // would seem to wait for nothing.
        later(0, () => {
          const waits = rank?.waits() ?? waitsOf(actor);
          report({ type: "waiting", waits, isStalled: stalls.check() });
        });
      }
      if (!order || !("initial" in order)) return;
      const disk = globalThis.process.getBuiltinModule("node:fs");
      const die = (reason: string): void => end({ type: "lost", reason });
      const expose: RankIo["expose"] = async (context, array) => {
        await thread.ask({ type: "expose", context, array } satisfies RankQuestion);
      };
      const io = { later, die, disk, expose: setup.isSandboxed ? undefined : expose };
      resolve(
        rank = new Rank(actor, order.initial, {
          ...setup,
          runLabel: setup.cache,
          news,
          report,
          io,
        }),
      );
    })
  );
  load(setup, compiledLoader).then(async ({ exports: { default: program }, hash }) => {
    const problem = checkProgram(program, name);
    if (!isAdded && problem !== undefined) report({ type: "unusable", message: problem });
    else report({ type: "loaded", problem, isResilient: isResilient(program) });
    if (problem !== undefined) return;
    const { run, resumes, argsHash } = setup.cache ?? {};
    const cache = run === undefined
      ? undefined
      : new CacheClient(thread, programKey(hash!, argsHash!), run, resumes);
    const runner = await created;
    await runner.run(program as Program, cache);
    if (isAdded && runner.self.hasReturned) linger();
  }, (error) => {
    if (isAdded) report({ type: "loaded", problem: `${name} threw ${errors.stackOf(error)}` });
    else fail(error);
  });
  return fail;
}
