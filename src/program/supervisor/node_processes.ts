import { forNthNode, LOOPBACK } from "../../transport/address.ts";
import { NODE_IDS, type NodeId, PROGRAM_NODES } from "../../wire/ids.ts";
import { heartbeatMs, START_TIMEOUT_MS } from "../../wire/limits.ts";
import type { Host, NodeHandle, NodeRequest } from "../../runtime/hosts/host.ts";
import type { AgentChannel, RemoteHost } from "../../runtime/hosts/remote_host.ts";
import { collectorFlags } from "../../runtime/node/garbage.ts";
import { setDeadline, Silence } from "../../wire/deadline.ts";
import { presentFolder } from "../../runtime/process/supervision.ts";
import type { FromProgramNode, ProgramNodeSetup, Question, ToProgramNode } from "../protocol.ts";

export interface NodeSpec extends Pick<NodeRequest<FromProgramNode>, "wrapper" | "readsStdin"> {
  host: Host;
  slots: number;
  /** Where the node listens, if not at its host's address. */
  listen?: string;
}

export interface NodeProcessesSettings
  extends Pick<ProgramNodeSetup, "timeoutMs" | "graceMs" | "partitions" | "lanes"> {
  programId: NodeId;
  secret: Uint8Array;
  module: string;
  env?: Record<string, string>;
  /** How many TCP ports at the start of this host's range the supervisor itself uses. */
  ownPorts: number;
}

export interface NodeProcessesEvents {
  message(node: NodeId, message: FromProgramNode): void;
  exited(node: NodeId, reason: string): void;
  /** The nodes that still run ranks. */
  busyNodes(): Set<NodeId>;
}

interface NodeRecord {
  spec: NodeSpec;
  handle: NodeHandle<ToProgramNode>;
  /** Its offset in its host's range of TCP ports. It is reused once the node has ended. */
  portOffset: number;
  addresses?: string[];
  /** The modules that it has been sent. */
  shipped: Set<string>;
  questions: Map<number, (value: unknown) => void>;
  /** Present once the node is pinged: on another host always, and here only when it is suspected. */
  silence?: Silence;
}

/** A program's id is the number of its first node. It is random so that programs can connect. */
export function randomProgramId(): NodeId {
  return PROGRAM_NODES * Math.floor(Math.random() * NODE_IDS / PROGRAM_NODES);
}

/** A program's node processes, on whatever hosts: starts them, talks to them, and sees them end. */
export class NodeProcesses {
  /** Whether the nodes will run a compiled program. */
  isCompiled = false;
  private readonly records = new Map<NodeId, NodeRecord>();
  private readonly specs = new Map<NodeId, NodeSpec>();
  private readonly cwd = presentFolder();
  private lastQuestion = 0;
  private isWatching = false;

  constructor(
    private readonly settings: NodeProcessesSettings,
    private readonly events: NodeProcessesEvents,
  ) {}

  /** The addresses of the nodes that have started libp2p. */
  get addresses(): [NodeId, string[]][] {
    return [...this.records].flatMap(([node, { addresses }]) =>
      addresses ? [[node, addresses]] : []
    );
  }

  /** Whether the program has used up its node numbers, which are never reused. */
  get isExhausted(): boolean {
    return this.specs.size >= PROGRAM_NODES;
  }

  specOf(node: NodeId): NodeSpec {
    return this.specs.get(node)!;
  }

  /** Starts nodes that know of each other and of `others`. */
  start(specs: NodeSpec[], others: NodeId[] = []): NodeId[] {
    const { programId, secret, module, env, timeoutMs, graceMs, partitions, lanes } = this.settings;
    const ids = specs.map((_, at) => programId + this.specs.size + at);
    const nodes = [...others, ...ids];
    specs.forEach((spec, at) => this.specs.set(ids[at], spec));
    for (const [at, spec] of specs.entries()) {
      const { host, slots, wrapper, readsStdin } = spec;
      const id = ids[at];
      const handle = host.startNode<FromProgramNode, ToProgramNode>({
        entry: "program_node",
        module,
        env,
        cwd: this.cwd,
        wrapper,
        readsStdin,
        v8Flags: collectorFlags(nodes.length === 1),
        isCompiled: this.isCompiled,
        message: (message) => this.receive(id, message),
        exited: (reason, ending) => this.exited(id, reason, ending !== undefined),
      });
      const portOffset = this.freePort(host);
      this.records.set(id, {
        spec,
        handle,
        portOffset,
        shipped: new Set(),
        questions: new Map(),
      });
      if (host.isRemote && this.isWatching) this.suspect(id);
      const own = forNthNode(host.listening, portOffset);
      const listenConfig = { ...own, secret, listen: spec.listen ?? own.listen ?? LOOPBACK };
      const busyThreads = nodes.map((node) => this.specOf(node)).filter((other) =>
        other.host === host
      )
        .reduce((sum, other) => sum + other.slots + Number(nodes.length > 1), 0);
      const { isRemote } = host;
      handle.send({
        type: "setup",
        id,
        nodes,
        slots,
        busyThreads,
        timeoutMs,
        graceMs,
        partitions,
        listenConfig,
        isRemote,
        lanes,
        env,
        isCompiled: this.isCompiled,
      });
    }
    return ids;
  }

  send(node: NodeId, message: ToProgramNode): void {
    this.records.get(node)?.handle.send(message);
  }

  broadcast(message: ToProgramNode): void {
    for (const { handle } of this.records.values()) handle.send(message);
  }

  /** Gives a node a module's bundled code, once. */
  ship(node: NodeId, module: string, code: Uint8Array): void {
    const record = this.records.get(node);
    if (record === undefined || record.shipped.has(module)) return;
    record.shipped.add(module);
    record.handle.send({ type: "code", module, code });
  }

  /** Resolves with the node's answer, or without one when it has died or takes too long. */
  ask<T>(node: NodeId, question: Question): Promise<T | undefined> {
    const record = this.records.get(node);
    if (record === undefined) return Promise.resolve(undefined);
    const id = ++this.lastQuestion;
    record.handle.send({ ...question, id });
    const limitMs = START_TIMEOUT_MS + this.settings.timeoutMs;
    const cancelDeadline = setDeadline(() => this.giveUp(node), limitMs);
    return new Promise<unknown>((resolve) => record.questions.set(id, resolve))
      .finally(cancelDeadline) as Promise<T>;
  }

  /** Starts libp2p on those nodes that lack it. */
  async open(nodes: NodeId[]): Promise<void> {
    await Promise.all(nodes.map(async (node) => {
      const record = this.records.get(node);
      if (record !== undefined) {
        record.addresses ??= await this.ask<string[]>(node, { type: "open" });
      }
    }));
  }

  kill(node: NodeId): void {
    this.records.get(node)?.handle.kill();
  }

  /** Starts to ping a node that the others cannot reach, to see whether it is frozen. */
  suspect(node: NodeId): void {
    const record = this.records.get(node);
    if (record === undefined) return;
    record.silence ??= new Silence(heartbeatMs(this.settings.timeoutMs), () => {
      record.handle.send({ type: "ping", id: 0 });
      this.endFrozen(node);
    });
  }

  /** Call once the ranks have started. From then on, nodes on other hosts are pinged. */
  watch(): void {
    this.isWatching = true;
    for (const [node, { spec }] of this.records) if (spec.host.isRemote) this.suspect(node);
  }

  /** The channel to a node's agent, if it is on another host. */
  channelTo(node: NodeId): AgentChannel | undefined {
    return (this.specs.get(node)?.host as Partial<RemoteHost> | undefined)?.channel;
  }

  /** Stops waiting for the answers of a node that has been declared dead. */
  disregard(node: NodeId): void {
    const questions = this.records.get(node)?.questions;
    questions?.forEach((resolve) => resolve(undefined));
    questions?.clear();
  }

  /** Whether a host has gone, is leaving, or has a node that has stopped answering. */
  isUnusable(host: Host): boolean {
    const { timeoutMs } = this.settings;
    return !host.isAlive || host.isLeaving === true ||
      [...this.records.values()].some(({ spec, silence }) =>
        spec.host === host && host.isRemote && (silence?.ms ?? 0) > timeoutMs / 2
      );
  }

  /** Forgets all nodes, so that their messages and exits are ignored from now on. */
  forgetAll(): void {
    for (const [node, { silence }] of this.records) {
      this.disregard(node);
      silence?.stop();
    }
    this.records.clear();
  }

  /** If all nodes that run ranks are frozen, none is left to declare them dead, so this ends them. */
  private endFrozen(silent: NodeId): void {
    const isFrozen = (node: NodeId): boolean => {
      const { silence, spec } = this.records.get(node) ?? {};
      // A remote node gets longer: it may be slow to start, or its host's channel may be full of
      // output.
      return (silence?.ms ?? 0) > (spec?.host.isRemote ? 3 : 1) * this.settings.timeoutMs;
    };
    const busy = isFrozen(silent) ? [...this.events.busyNodes()] : [];
    if (busy.every(isFrozen)) busy.forEach((node) => this.giveUp(node));
  }

  private giveUp(node: NodeId): void {
    const channel = this.channelTo(node);
    if (channel === undefined) this.kill(node);
    else channel.close("it fell silent");
  }

  private freePort(host: Host): number {
    const taken = [...this.records.values()].filter(({ spec }) => spec.host === host);
    let offset = host.isRemote ? 0 : this.settings.ownPorts;
    while (taken.some(({ portOffset }) => portOffset === offset)) offset++;
    return offset;
  }

  private receive(node: NodeId, message: FromProgramNode): void {
    const record = this.records.get(node);
    if (record === undefined) return;
    record.silence?.heard();
    if (message.type !== "done") return this.events.message(node, message);
    record.questions.get(message.id)?.(message.value);
    record.questions.delete(message.id);
  }

  private exited(node: NodeId, reason: string, confirmed: boolean): void {
    this.disregard(node);
    this.records.get(node)?.silence?.stop();
    if (!this.records.delete(node)) return;
    this.broadcast({ type: "dead", node, confirmed });
    this.events.exited(node, reason);
  }
}
