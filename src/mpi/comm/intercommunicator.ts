import type { GroupPair } from "../dynamic/spawn_connect.ts";
import { type Communicator, PlainCommunicator } from "./communicator.ts";
import { GenericIntercommunicator } from "./generic_intercommunicator.ts";

/** Two groups of ranks that talk to each other. `GenericIntercommunicator` has the methods. */
export class Intercommunicator extends GenericIntercommunicator<Communicator> {
  /** @internal */
  constructor(groups: GroupPair) {
    super(groups, (state) => new PlainCommunicator(state));
  }
}
