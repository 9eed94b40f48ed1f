import { childContext } from "../../collectives/call.ts";
import type { Exchange } from "../../collectives/exchange.ts";
import { AgreementClient } from "./agreement_client.ts";
import { CommState } from "./comm_state.ts";
import { Revocable } from "../comm/revocable.ts";

/** The ranks of `parent` with a context of their own, for what a collective call creates. */
export function channelFor(exchange: Exchange, parent: CommState): CommState {
  const { self, roll, settings, blanks } = parent;
  return new CommState(self, roll, childContext(exchange, roll.actors), settings, blanks);
}

/** A window or a file. Its ranks are numbered as in the communicator that made it. */
export class SharedObject extends Revocable {
  /** @internal */
  declare protected readonly agreeing: AgreementClient;

  /** @internal */
  constructor(channel: CommState) {
    super(channel);
    Object.defineProperty(this, "agreeing", { value: new AgreementClient(channel) });
  }
}
