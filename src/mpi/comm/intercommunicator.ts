import type { GroupPair } from "../dynamic/spawn_connect.ts";
import { type Communicator, PlainCommunicator } from "./communicator.ts";
import { GenericIntercommunicator } from "./generic_intercommunicator.ts";
import { type Group, tableOf } from "./group.ts";
import { stateOf } from "./point_to_point.ts";
import { hashInto } from "./subgroups.ts";

/** Two groups of ranks that talk to each other. `GenericIntercommunicator` has the methods. */
export class Intercommunicator extends GenericIntercommunicator<Communicator> {
  /** @internal */
  constructor(groups: GroupPair) {
    super(groups, (state) => new PlainCommunicator(state));
  }
}

/**
 * An intercommunicator of two disjoint groups of `parent`, made without any message. All their ranks
 * give the same arguments, with a `key` that has not been used before.
 */
export function between(
  parent: Communicator,
  low: Group,
  high: Group,
  key: number[],
): Intercommunicator {
  const { caller: self, context: parentContext, settings } = stateOf(parent);
  self.checkCommLimit();
  const context = hashInto(parentContext, [..."between", ...key]);
  return new Intercommunicator({ self, low: tableOf(low), high: tableOf(high), context, settings });
}
