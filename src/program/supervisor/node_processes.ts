import { availableParallelism } from "node:os";
import { forNthNode, LOOPBACK } from "../../transport/address.ts";
import { type NodeId, PROGRAM_NODES } from "../../wire/ids.ts";
import { ASSUMED_OVERSUBSCRIPTION, heartbeatMs, START_TIMEOUT_MS } from "../../wire/limits.ts";
import type { Host, NodeHandle, NodeRequest } from "../../runtime/hosts/host.ts";
import type { RemoteHost } from "../../runtime/hosts/remote_host.ts";
import type { FromProgramNode, ProgramNodeSetup, Question, ToProgramNode } from "../protocol.ts";

export interface NodeSpec extends Pick<NodeRequest<FromProgramNode>, "wrapper" | "readsStdin"> {
  host: Host;
  slots: number;
  /** Where the node listens, if not at its host's address. */
  listen?: string;
}

export interface NodeProcessesSettings extends Pick<ProgramNodeSetup, "timeoutMs" | "partitions"> {
  job: NodeId;
  secret: Uint8Array;
  module: string;
  env?: Record<string, string>;
  /** How many TCP ports at the start of this host's range the supervisor itself uses. */
  ownPorts: number;
}

export interface NodeProcessesEvents {
  message(node: NodeId, message: FromProgramNode): void;
  exited(node: NodeId, reason: string): void;
}

interface Member {
  spec: NodeSpec;
  handle: NodeHandle<ToProgramNode>;
  /** Its offset in its host's range of TCP ports. It is reused once the node has ended. */
  portOffset: number;
  addresses?: string[];
  /** The modules that it has been sent. */
  shipped: Set<string>;
  questions: Map<number, (value: unknown) => void>;
  /**
   * Heartbeats since it last answered. Undefined for a local node, which is pinged only once
   * suspected.
   */
  silentBeats?: number;
}

/** A program's node processes, on whatever hosts: starts them, talks to them, and sees them end. */
export class NodeProcesses {
  private readonly members = new Map<NodeId, Member>();
  private readonly specs = new Map<NodeId, NodeSpec>();
  private lastQuestion = 0;

  constructor(
    private readonly settings: NodeProcessesSettings,
    private readonly events: NodeProcessesEvents,
  ) {}

  /** The nodes whose processes are alive. */
  get nodes(): NodeId[] {
    return [...this.members.keys()];
  }

  /** The addresses of the nodes that have started libp2p. */
  get addresses(): [NodeId, string[]][] {
    return [...this.members].flatMap(([node, { addresses }]) =>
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
    const { job, secret, module, env, timeoutMs, partitions } = this.settings;
    const ids = specs.map((_, at) => job + this.specs.size + at);
    const nodes = [...others, ...ids];
    specs.forEach((spec, at) => this.specs.set(ids[at], spec));
    for (const [at, spec] of specs.entries()) {
      const { host, slots, wrapper, readsStdin } = spec;
      const id = ids[at];
      const handle = host.startNode<FromProgramNode, ToProgramNode>({
        module,
        env,
        wrapper,
        readsStdin,
        message: (message) => this.receive(id, message),
        exited: (reason, isConfirmed) => this.exited(id, reason, isConfirmed),
      });
      const portOffset = this.freePort(host);
      const silentBeats = host.isRemote ? 0 : undefined;
      this.members.set(id, {
        spec,
        handle,
        portOffset,
        shipped: new Set(),
        questions: new Map(),
        silentBeats,
      });
      const own = forNthNode(host.listening, portOffset);
      const listenConfig = { ...own, secret, listen: spec.listen ?? own.listen ?? LOOPBACK };
      const threads = nodes.map((node) => this.specOf(node)).filter((other) => other.host === host)
        .reduce((sum, other) => sum + other.slots + Number(nodes.length > 1), 0);
      // The number of cores is known only for this host.
      const oversubscription = host.isRemote
        ? ASSUMED_OVERSUBSCRIPTION
        : threads / availableParallelism();
      const { isRemote } = host;
      handle.send({
        type: "setup",
        id,
        nodes,
        slots,
        oversubscription,
        timeoutMs,
        partitions,
        listenConfig,
        isRemote,
      });
    }
    return ids;
  }

  send(node: NodeId, message: ToProgramNode): void {
    this.members.get(node)?.handle.send(message);
  }

  broadcast(message: ToProgramNode): void {
    for (const { handle } of this.members.values()) handle.send(message);
  }

  /** Gives a node on another host a module's code, once. */
  ship(node: NodeId, module: string, code: () => Uint8Array): void {
    const member = this.members.get(node);
    if (!member?.spec.host.isRemote || member.shipped.has(module)) return;
    member.shipped.add(module);
    member.handle.send({ type: "code", module, code: code() });
  }

  /** Resolves with the node's answer, or without one when it has died or takes too long. */
  ask<T>(node: NodeId, question: Question): Promise<T | undefined> {
    const member = this.members.get(node);
    if (member === undefined) return Promise.resolve(undefined);
    const id = ++this.lastQuestion;
    member.handle.send({ ...question, id });
    const timer = setTimeout(() => this.giveUp(node), START_TIMEOUT_MS + this.settings.timeoutMs);
    return new Promise<unknown>((resolve) => member.questions.set(id, resolve))
      .finally(() => clearTimeout(timer)) as Promise<T>;
  }

  /** Starts libp2p on those nodes that lack it. */
  async open(nodes: NodeId[]): Promise<void> {
    await Promise.all(nodes.map(async (node) => {
      const member = this.members.get(node);
      if (member !== undefined) {
        member.addresses ??= await this.ask<string[]>(node, { type: "open" });
      }
    }));
  }

  kill(node: NodeId): void {
    this.members.get(node)?.handle.kill();
  }

  /** Starts to ping a node that the others cannot reach, to see whether it is frozen. */
  doubt(node: NodeId): void {
    const member = this.members.get(node);
    if (member !== undefined) member.silentBeats ??= 0;
  }

  /** Stops waiting for the answers of a node that has been declared dead. */
  disregard(node: NodeId): void {
    const questions = this.members.get(node)?.questions;
    questions?.forEach((resolve) => resolve(undefined));
    questions?.clear();
  }

  /** Whether a host has a node that has stopped answering. */
  isSilent(host: Host): boolean {
    const { timeoutMs } = this.settings;
    return !host.isAlive ||
      [...this.members.values()].some(({ spec, silentBeats = 0 }) =>
        spec.host === host && host.isRemote && silentBeats * heartbeatMs(timeoutMs) > timeoutMs / 2
      );
  }

  /**
   * Call once a heartbeat, with the nodes that still run ranks. If all of those are frozen, no node
   * is left to declare them dead, so the supervisor ends them.
   */
  tick(busy: Set<NodeId>): void {
    const { timeoutMs } = this.settings;
    for (const member of this.members.values()) {
      if (member.silentBeats === undefined) continue;
      member.silentBeats++;
      member.handle.send({ type: "ping", id: 0 });
    }
    const isFrozen = (node: NodeId): boolean => {
      const { silentBeats = 0, spec } = this.members.get(node) ?? {};
      // A remote node gets longer: it may be slow to start, or its host's pipe may be full of
      // output.
      return silentBeats * heartbeatMs(timeoutMs) > (spec?.host.isRemote ? 3 : 1) * timeoutMs;
    };
    if ([...busy].every(isFrozen)) { for (const node of busy) this.giveUp(node); }
  }

  /** Forgets all nodes, so that their messages and exits are ignored from now on. */
  disband(): void {
    for (const node of this.members.keys()) this.disregard(node);
    this.members.clear();
  }

  private giveUp(node: NodeId): void {
    const { host } = this.specOf(node);
    if (host.isRemote) (host as RemoteHost).abandon("it fell silent");
    else this.kill(node);
  }

  private freePort(host: Host): number {
    const taken = [...this.members.values()].filter(({ spec }) => spec.host === host);
    let offset = host.isRemote ? 0 : this.settings.ownPorts;
    while (taken.some(({ portOffset }) => portOffset === offset)) offset++;
    return offset;
  }

  private receive(node: NodeId, message: FromProgramNode): void {
    const member = this.members.get(node);
    if (member === undefined) return;
    member.silentBeats &&= 0;
    if (message.type !== "done") return this.events.message(node, message);
    member.questions.get(message.id)?.(message.value);
    member.questions.delete(message.id);
  }

  private exited(node: NodeId, reason: string, confirmed: boolean): void {
    this.disregard(node);
    if (!this.members.delete(node)) return;
    this.broadcast({ type: "dead", node, confirmed });
    this.events.exited(node, reason);
  }
}
