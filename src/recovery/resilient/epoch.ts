import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { CommunicatorOptions } from "../../mpi/options.ts";
import { FailureScope } from "../scope/failure_scope.ts";

/**
 * The time from one repair to the next failure. A rank's id is the number that it had at the start,
 * which differs from its rank only after a shrink.
 */
export class Epoch extends FailureScope {
  /** The id of each rank. It is set once the ranks have merged their reports. */
  ids: number[] = [];
  /**
   * A random number that all ranks share. It tells this epoch's checkpoint files from any other's.
   */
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

  /** Makes a communicator that is revoked when this epoch breaks. It sends no message. */
  open(tag: string | number, ranks?: number[], options: CommunicatorOptions = {}): Communicator {
    const { control } = this;
    const group = ranks === undefined ? control.group : control.group.include(ranks);
    return this.adopt(control.createGroup(group, { ...options, tag }));
  }

  /**
   * The rank that gets an id's state: the rank with that id if it is alive, or else the nearest
   * living rank before it, or else the first living rank.
   */
  adopterOf(id: number): number {
    if (this.ids[id] === id && !this.blanks.has(id)) return id;
    return this.living.findLast((rank) => this.ids[rank] <= id) ?? this.living[0];
  }
}
