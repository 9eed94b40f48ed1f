import { setDeadline } from "../../wire/deadline.ts";
import type { NodeId } from "../../wire/ids.ts";

/**
 * Round trips to each node. The shortest counts, since any may be delayed and the first includes
 * the handshake.
 */
const ROUNDS = 12;

/** Measures round trips to other nodes, from which hosts are sorted into zones. */
export class RttProbe {
  private readonly waiting = new Map<NodeId, () => void>();

  constructor(
    private readonly send: (node: NodeId, message: "ask" | "answer") => void,
    private readonly timeoutMs: number,
  ) {}

  /** Infinity for a node that does not answer. */
  measure(nodes: NodeId[]): Promise<number[]> {
    return Promise.all(nodes.map(async (node) => {
      const deadline = Promise.withResolvers<"late">();
      const cancelDeadline = setDeadline(() => deadline.resolve("late"), this.timeoutMs);
      let leastMs = Infinity;
      for (let round = 0; round < ROUNDS; round++) {
        const startMs = performance.now();
        const answer = new Promise<void>((resolve) => this.waiting.set(node, resolve));
        this.send(node, "ask");
        if (await Promise.race([answer, deadline.promise]) === "late") break;
        leastMs = Math.min(leastMs, performance.now() - startMs);
      }
      cancelDeadline();
      return leastMs;
    }));
  }

  receive(from: NodeId, message: unknown): void {
    if (message === "ask") this.send(from, "answer");
    else this.waiting.get(from)?.();
  }
}
