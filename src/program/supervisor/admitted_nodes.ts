/** The nodes of a program that the others have been told of. */
import type { NodeId } from "../../wire/ids.ts";
import type { Question } from "../protocol.ts";
import type { NodeProcesses } from "./node_processes.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";

export class AdmittedNodes {
  private readonly all = new Set<NodeId>();

  constructor(
    private readonly processes: NodeProcesses,
    private readonly tracker: OutcomeTracker,
  ) {}

  get live(): NodeId[] {
    const { deadNodes } = this.tracker;
    return [...this.all].filter((node) => !deadNodes.has(node)).sort((a, b) => a - b);
  }

  has(node: NodeId): boolean {
    return this.all.has(node);
  }

  /** For the first nodes, which all learn of each other at once. */
  add(node: NodeId): void {
    this.all.add(node);
  }

  /** Introduces a later node to the others. Resolves to false if it dies first. */
  async admit(node: NodeId): Promise<boolean> {
    const { processes } = this;
    // A node that is alone needs no libp2p, until another comes.
    const isAlone = this.live.length === 0;
    if (!isAlone) await processes.open([...this.live, node]);
    const addresses = new Map(processes.addresses);
    if (!isAlone && !addresses.has(node)) return false;
    processes.send(node, { type: "connect", addresses: [...addresses] });
    for (const other of this.live) {
      processes.send(other, { type: "joined", node, addresses: addresses.get(node)! });
      processes.send(node, { type: "joined", node: other, addresses: addresses.get(other) ?? [] });
    }
    this.all.add(node);
    return true;
  }

  askAll(question: Question): Promise<unknown> {
    return Promise.all(this.live.map((node) => this.processes.ask(node, question)));
  }
}
