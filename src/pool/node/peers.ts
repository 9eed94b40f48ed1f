import type { NodeCore } from "../../runtime/node/core.ts";
import type { NodeId } from "../../wire/ids.ts";
import type { MemberMessage } from "./messages.ts";

/** The other nodes of a pool, as the parts of a member see them. */
export class Peers {
  constructor(readonly self: NodeId, readonly core: NodeCore) {}

  get others(): NodeId[] {
    return this.core.membership.nodes.filter((node) => node !== this.self);
  }

  isAlive(node: NodeId): boolean {
    return this.core.membership.nodes.includes(node);
  }

  send(nodes: NodeId[], message: MemberMessage): void {
    if (nodes.length > 0) this.core.sendReport(nodes, message);
  }

  /** Leaves out nodes whose link is still busy with earlier data. They will get a later update. */
  sendIfFree(nodes: NodeId[], message: MemberMessage): void {
    this.send(nodes.filter((node) => !this.core.router.isBackedUp(node)), message);
  }
}
