/**
 * Try blocks: all survivors get the same report of whether a piece of work succeeded.
 *
 * The body runs on a communicator of its own, inside a `FailureScope`. Any fault breaks the scope,
 * which ends every rank's waits, so all ranks reach the end of the block. There they agree on the
 * outer communicator, which is never revoked. If the block failed, the survivors gather their
 * observations, and repeat that until they agree that no death disturbed it.
 */
import { ignore } from "../../collectives/call.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { checkKeys } from "../../mpi/options.ts";
import { checkChoice, checkInteger, messageOf, show } from "../../wire/errors.ts";
import { FailureScope, isFailure, ranksIn, vote } from "../scope/failure_scope.ts";
import { type Call, follow, unwrap, watched, type Watcher } from "../scope/intercept.ts";
import { BlockReport, type Observations, type Report } from "./report.ts";

/** What the body of a try block is given. */
export interface Transaction {
  /** The block's ranks, in a space of messages that ends with it. */
  comm: Communicator;
  /** Aborted once the block has failed anywhere. */
  signal: AbortSignal;
  /**
   * Fails the block on every rank. It returns normally, and later operations on `comm` raise.
   *
   * @param code Appears in the report's `faults`.
   * @param message Default: the code. It is cut to 1000 characters.
   */
  raise(code: string, message?: string): void;
  /**
   * Fails the block, and makes every report count `rank` as failed. The rank is not killed.
   *
   * @throws {RangeError} If there is no such rank.
   */
  condemn(rank: number): void;
}

/** How to run a try block. */
export interface TryOptions {
  /** Raises the fault `"TIMEOUT"` if this rank's body takes longer. Default: never. */
  timeoutMs?: number;
  /**
   * Default `"group"`. With `"local"` there is no agreement, and a report has only what its rank
   * saw.
   */
  scope?: "group" | "local";
  /** What an outer block's report calls this one. Default "block". */
  name?: string;
  /** The outer block, if the communicator was not made from that block's. */
  within?: Transaction;
}

/** A rank reports at most this many observations of each kind. */
const MAX_OBSERVATIONS = 100;

function addBounded<T>(list: T[], item: T): void {
  if (list.length < MAX_OBSERVATIONS) list.push(item);
}

class Block implements Watcher {
  readonly scope: FailureScope;
  readonly observations: Observations = {
    faults: [],
    failedOperations: [],
    failedBlocks: [],
    condemned: [],
  };
  private readonly rank: number;

  constructor(comm: Communicator) {
    this.scope = new FailureScope(comm);
    this.rank = comm.rank;
  }

  called({ name, result }: Call): void {
    follow(result, undefined, (error) => {
      const { code = Object(error).name ?? "Error", ranks = [] } = Object(error);
      const failed = { rank: this.rank, operation: name, code: String(code), ranks };
      addBounded(this.observations.failedOperations, failed);
      this.scope.break();
    });
  }

  created(): Watcher {
    return this;
  }

  raise(code: string, message: string): void {
    const fault = { rank: this.rank, code, message: message.slice(0, 1000) };
    addBounded(this.observations.faults, fault);
    this.scope.break();
  }
}

/**
 * Runs `body` on every rank of `comm`, and gives all survivors the same report of what went wrong.
 * A death, a fault or an exception on one rank frees the others, and `comm` is not revoked.
 *
 * ```ts
 * const report = await tryBlock(comm, (tx) => step(tx.comm, state));
 * if (report.ok) state = report.value;
 * else if (report.failedRanks.length > 0) comm = await report.shrink();
 * ```
 *
 * @param comm The ranks that take part. All of them call `tryBlock`.
 * @param body Must communicate through `tx.comm`. What it throws goes in the report.
 * @param options A timeout, a name, and how the block relates to others.
 * @throws {TypeError | RangeError} If an argument is invalid.
 * @throws {RevokedError} If an outer block fails, or the epoch of `resilient` does.
 * @throws {NoQuorumError} On the side of a partition that may not decide.
 */
export async function tryBlock<T>(
  comm: Communicator,
  body: (tx: Transaction) => T | Promise<T>,
  options: TryOptions = {},
): Promise<Report<T>> {
  if (typeof comm?.createGroup !== "function" || typeof body !== "function") {
    throw new TypeError(
      `tryBlock takes a communicator and a function, not ${show(comm)} and ${show(body)}`,
    );
  }
  checkKeys("tryBlock", options, ["timeoutMs", "scope", "name", "within"]);
  const { timeoutMs, name = "block", within } = options;
  const isLocal = checkChoice('"scope"', options.scope ?? "group", ["group", "local"]) === "local";
  if (timeoutMs !== undefined) checkInteger('"timeoutMs"', timeoutMs, 1, 2 ** 30);
  const outer = unwrap(within?.comm ?? comm).watcher;
  // Use the communicator behind any outer block's proxy: a failure in here is this block's to
  // report, and does not fail the outer one.
  const { real } = unwrap(comm);
  const block = new Block(real);
  const own = block.scope.control.createGroup(real.group);
  const link = outer?.scope.adopt({ revoke: () => block.scope.break() });
  const value = await perform(block, own, body, timeoutMs);
  const concluding = isLocal ? concludeAlone(real, block) : conclude(real, block);
  const [all, dead] = await (outer ? outer.scope.race(concluding) : concluding).catch((error) => {
    // Ranks that are still in the body must not wait for this one.
    block.scope.break();
    throw error;
  }).finally(() => {
    outer?.scope.release(link!);
    own.free();
    block.scope.end();
  });
  const report = new BlockReport(comm, value, all, dead);
  if (outer instanceof Block) {
    const names = report.failedBlocks.map((inner) => `${name}/${inner}`);
    for (const failed of report.ok ? names : [String(name), ...names]) {
      addBounded(outer.observations.failedBlocks, failed);
    }
  }
  return report as Report<T>;
}

/** Runs the body until it ends or times out, and records what goes wrong instead of throwing it. */
async function perform<T>(
  block: Block,
  comm: Communicator,
  body: (tx: Transaction) => T | Promise<T>,
  timeoutMs: number | undefined,
): Promise<T | undefined> {
  const { scope } = block;
  const aborter = new AbortController();
  scope.adopt({ revoke: () => aborter.abort() });
  const tx: Transaction = {
    comm: watched(comm, block),
    signal: aborter.signal,
    raise: (code, message = code) => block.raise(String(code), String(message)),
    condemn(rank) {
      addBounded(block.observations.condemned, checkInteger("The rank", rank, 0, comm.size - 1));
      scope.break();
    },
  };
  const { promise, resolve } = Promise.withResolvers<T | undefined>();
  const timer = timeoutMs && setTimeout(() => {
    block.raise("TIMEOUT", `The block took more than ${timeoutMs} ms`);
    resolve(undefined);
  }, timeoutMs);
  (async () => await body(tx))().then(resolve, (error) => {
    if (isFailure(error)) scope.break();
    else block.raise("EXCEPTION", messageOf(error));
    resolve(undefined);
  });
  return await promise.finally(() => clearTimeout(timer));
}

type Conclusion = [all: Observations[], dead: number[]];

function concludeAlone(comm: Communicator, block: Block): Promise<Conclusion> {
  const dead = block.scope.isBroken ? withoutBlanks(comm, comm.getFailed()) : [];
  return Promise.resolve([[ownObservations(block, dead)], dead]);
}

/**
 * Takes one agreement if all is well. Otherwise the survivors gather their observations, again and
 * again until no death interrupts that.
 */
async function conclude(comm: Communicator, block: Block): Promise<Conclusion> {
  const isQuiet = !block.scope.isBroken && block.observations.failedBlocks.length === 0;
  if (await vote(comm, isQuiet)) return [[], []];
  for (;;) {
    using survivors = await comm.shrink();
    const left = new Set(ranksIn(comm, survivors));
    const gone = [...Array(comm.size).keys()].filter((rank) => !left.has(rank));
    const dead = withoutBlanks(comm, gone);
    const all = await survivors.allgather(ownObservations(block, dead)).catch(ignore);
    if (await vote(survivors, all !== undefined)) return [all!, dead];
  }
}

/** A rank may know that the block is broken without knowing why. The block must still fail. */
function ownObservations({ observations, scope }: Block, dead: number[]): Observations {
  return { ...observations, isBroken: scope.isBroken || dead.length > 0 };
}

/**
 * Leaves out the blanks, which were dead before the block. Only a probe can tell which they are.
 */
function withoutBlanks(comm: Communicator, ranks: number[]): number[] {
  return ranks.filter((source) => {
    try {
      return comm.iprobe({ source })?.blank !== true;
    } catch {
      return true;
    }
  });
}
