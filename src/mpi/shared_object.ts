import { childContext } from "../collectives/call.ts";
import type { Exchange } from "../collectives/exchange.ts";
import { Agreeing } from "./agreeing.ts";
import { Channel } from "./channel.ts";

/** The ranks of `parent` with a context of their own, for what a collective call creates. */
export function channelFor(exchange: Exchange, parent: Channel): Channel {
  const { self, roll, settings, blanks } = parent;
  return new Channel(self, roll, childContext(exchange, roll.actors), settings, blanks);
}

/** What windows and files have in common: the ranks of a communicator, and a fate of their own. */
export class SharedObject {
  /** The caller's number, as in the communicator. */
  readonly rank: number;
  /** How many ranks share it. */
  readonly size: number;
  /** @internal */
  declare protected readonly channel: Channel;
  /** @internal */
  declare protected readonly agreeing: Agreeing;

  /** @internal */
  constructor(channel: Channel) {
    this.rank = channel.rank;
    this.size = channel.size;
    Object.defineProperty(this, "channel", { value: channel });
    Object.defineProperty(this, "agreeing", { value: new Agreeing(channel) });
  }

  /** Makes all its pending and later operations raise `RevokedError`, on every rank. */
  revoke(): void {
    this.channel.self.host.step?.("revoke");
    this.channel.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.channel.self.poll();
    return this.channel.isRevoked;
  }

  /** The ranks that this rank knows to be dead, in order of discovery. */
  getFailed(): number[] {
    this.channel.self.poll();
    this.channel.tell(this.channel.failed);
    return [...this.channel.failed];
  }
}
