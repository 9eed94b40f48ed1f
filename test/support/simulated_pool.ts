/** A pool's membership alone, without a job: the production cores on the simulator's network. */
import type { NodeEvent } from "../../src/runtime/node/io.ts";
import { Machine } from "../../src/sim/machine.ts";
import { SimNode } from "../../src/sim/parts/sim_node.ts";
import type { NodeId } from "../../src/wire/ids.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS } from "../../src/wire/limits.ts";

/** The simulator's network has room for this many ids. */
const IDS = 65_536;

/** What a node has received. Gossip is counted among the messages, but only links have bytes. */
export interface Traffic {
  messages: number;
  bytes: number;
}

export class SimulatedPool {
  readonly machine: Machine;
  readonly traffic = new Map<NodeId, Traffic>();
  /** The nodes that have been neither killed nor expelled, oldest first. */
  readonly live = new Set<NodeId>();
  readonly expelled: NodeId[] = [];
  dials = 0;
  /** How long a dial takes beyond its round trip. Infinity if it never gets through. */
  dialMs: (from: NodeId, to: NodeId) => number = () => 0;
  onEvent: (node: NodeId, event: NodeEvent) => void = () => {};

  /** Starts with `size` nodes that know each other. */
  constructor(size: number, seed = 0) {
    const { network, clock } = this.machine = new Machine({
      seed,
      quiet: false,
      ringMs: 0,
      latencyMs: () => 2,
      packet() {},
      event: (node, event) => {
        if (event.type === "expelled") this.expelled.push(node), this.live.delete(node);
        this.onEvent(node, event);
      },
    });
    const [send, dial] = [network.send.bind(network), network.dial.bind(network)];
    network.send = (from, to, deliver) =>
      send(from, to, () => (this.traffic.get(to)!.messages++, deliver()));
    const dialling = new Set<string>();
    network.dial = (from, to, again) => {
      const [pair, ms] = [`${from} ${to}`, this.dialMs(from, to)];
      if (dialling.has(pair) || (!again && this.connectionsOf(from).has(to))) return;
      dialling.add(pair);
      this.dials++;
      clock.after(ms, () => (dialling.delete(pair), dial(from, to, again)));
    };
    const ids = Array.from({ length: size }, () => this.newId()).sort((a, b) => a - b);
    for (const node of ids.map((id) => this.add(id, ids))) node.start(this.machine.random());
  }

  node(id: NodeId): SimNode {
    return this.machine.nodes[id];
  }

  connectionsOf(id: NodeId): ReadonlySet<NodeId> {
    return this.node(id).core.router.connected;
  }

  anyNode(): NodeId {
    return [...this.live][Math.floor(this.machine.random() * this.live.size)];
  }

  /** Adds a node as a real join does: the contact tells it the members, and admits it. */
  join(contact = this.anyNode()): NodeId {
    const [id, admitter] = [this.newId(), this.node(contact)];
    const nodes = [...admitter.core.membership.nodes, id].sort((a, b) => a - b);
    const node = this.add(id, nodes);
    this.machine.network.connect(id, contact);
    node.start(this.machine.random());
    admitter.act(() => admitter.core.admit(id, []));
    return id;
  }

  kill(id: NodeId): void {
    this.live.delete(id);
    this.node(id).kill();
  }

  /** Stops a node without closing its connections. */
  freeze(id: NodeId): void {
    this.live.delete(id);
    this.node(id).freeze(1);
  }

  /** Whether each of `nodes` has exactly those as its members. */
  agrees(nodes: Iterable<NodeId> = this.live): boolean {
    const sorted = [...nodes].sort((a, b) => a - b);
    return sorted.every((id) => {
      const known = this.node(id).core.membership.nodes;
      return known.length === sorted.length && known.every((node, at) => node === sorted[at]);
    });
  }

  run(forMs: number): void {
    const { clock } = this.machine;
    let isOver = false;
    clock.after(forMs, () => isOver = true);
    while (!isOver) clock.step();
  }

  private newId(): NodeId {
    let id: NodeId;
    do id = Math.floor(this.machine.random() * IDS); while (this.traffic.has(id));
    this.traffic.set(id, { messages: 0, bytes: 0 });
    return id;
  }

  private add(id: NodeId, nodes: NodeId[]): SimNode {
    const timeoutMs = DEFAULT_FAILURE_TIMEOUT_MS;
    const node = new SimNode({ id, nodes, timeoutMs, partitions: "continue" }, this.machine);
    const { core } = this.machine.nodes[id] = node;
    node.onRefused = (other) => core.declareDead(other, false);
    const fromWire = core.fromWire.bind(core);
    core.fromWire = (via, packet) => {
      this.traffic.get(id)!.bytes += packet.length;
      fromWire(via, packet);
    };
    this.live.add(id);
    return node;
  }
}
