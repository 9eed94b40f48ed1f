import type { Communicator } from "../../mpi/comm/communicator.ts";

/** Something that a rank raised in a try block. */
export interface BlockFault {
  rank: number;
  /** What was given to `raise`, or `"EXCEPTION"`, or `"TIMEOUT"`. */
  code: string;
  message: string;
}

/** A call in a try block that raised. */
export interface FailedOperation {
  rank: number;
  /** The method's name. */
  operation: string;
  /** The error's code. A call that failed only because the block had failed has `"REVOKED"`. */
  code: string;
  /** The ranks that the error named. */
  ranks: number[];
}

/** What one rank saw. */
export interface Observations {
  /** What the ranks raised, with their exceptions and timeouts. */
  faults: BlockFault[];
  failedOperations: FailedOperation[];
  failedBlocks: string[];
  condemned: number[];
  isBroken?: boolean;
}

/** How a try block went. Only `value` differs between ranks. */
export type Report<T> =
  & Omit<BlockReport, "ok" | "value">
  & ({ ok: true; value: T } | { ok: false; value: undefined });

export class BlockReport {
  /** Whether the block succeeded on every rank. */
  readonly ok: boolean;
  /** What this rank's body returned. */
  readonly value: unknown;
  /** The ranks that died or were given to `condemn`, in ascending order. */
  readonly failedRanks: number[];
  readonly faults: BlockFault[];
  /** The names of the inner blocks that failed, as paths such as `"solve/sweep"`. */
  readonly failedBlocks: string[];
  readonly #operations: FailedOperation[];
  readonly #comm: Communicator;

  constructor(comm: Communicator, value: unknown, all: Observations[], dead: number[]) {
    this.ok = !all.some(({ isBroken }) => isBroken);
    this.value = this.ok ? value : undefined;
    const condemned = all.flatMap((own) => own.condemned);
    this.failedRanks = [...new Set([...dead, ...condemned])].sort((a, b) => a - b);
    this.faults = all.flatMap((own) => own.faults);
    this.failedBlocks = [...new Set(all.flatMap((own) => own.failedBlocks))];
    this.#operations = all.flatMap((own) => own.failedOperations);
    this.#comm = comm;
  }

  /**
   * The calls that raised on any rank.
   *
   * @param code Only those that raised an error with this code. Default: all.
   */
  failedOperations(code?: string): FailedOperation[] {
    return this.#operations.filter((failed) => code === undefined || failed.code === code);
  }

  /**
   * The block's communicator without the failed ranks. A condemned rank gets null. Collective.
   *
   * @throws As `Communicator.shrink`.
   */
  async shrink(): Promise<Communicator | null> {
    const { group, rank } = this.#comm;
    using survivors = await this.#comm.shrink();
    if (this.failedRanks.includes(rank)) return null;
    return survivors.createGroup(survivors.group.difference(group.include(this.failedRanks)));
  }
}
