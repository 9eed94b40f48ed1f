import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { CommunicatorOptions } from "../../mpi/options.ts";
import { FailureScope } from "../scope/failure_scope.ts";

/**
 * The time from one repair to the next failure. A rank's id is the number that it had at the start,
 * which differs from its rank only after a shrink.
 */
export class Epoch extends FailureScope {
  /** For each rank. Known once the ranks have compared notes. */
  ids: number[] = [];
  /** The same on all ranks, and in no other epoch of any run. */
  nonce = 0;
  /** All ranks but the blanks. */
  readonly living: number[];
  readonly rank: number;

  constructor(parent: Communicator, readonly blanks: ReadonlySet<number>) {
    super(parent);
    this.rank = parent.rank;
    this.living = [...Array(parent.size).keys()].filter((rank) => !blanks.has(rank));
  }

  get livingIds(): number[] {
    return this.living.map((rank) => this.ids[rank]);
  }

  /** A communicator of this epoch. Local. */
  open(tag: string | number, ranks?: number[], options: CommunicatorOptions = {}): Communicator {
    const { control } = this;
    const group = ranks === undefined ? control.group : control.group.include(ranks);
    return this.adopt(control.createGroup(group, { ...options, tag }));
  }

  /** Who answers for an id's state: its own rank, or else the living one before it, or the first. */
  adopterOf(id: number): number {
    if (this.ids[id] === id && !this.blanks.has(id)) return id;
    return this.living.findLast((rank) => this.ids[rank] <= id) ?? this.living[0];
  }
}
