/**
 * A node's connections to other nodes, over libp2p. It gives the router one stream for each peer,
 * dialled when first needed, and carries gossip.
 *
 * Each end of a stream first sends a `Hello`, so every later packet is from a known node. If both
 * ends dial at once, both keep the connection that the lower-numbered node dialled.
 *
 * The mesh delivers on a best-effort basis: it drops packets when there is no stream or its buffer
 * is full. That is safe because links keep each packet until it is acknowledged, and every change
 * of stream is reported as `opened`, upon which they send again.
 */
import { TopicValidatorResult } from "@libp2p/gossipsub";
import type { Connection } from "@libp2p/interface";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { debug } from "../../wire/debug.ts";
import { malformed, messageOf, SkeinError } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import { CONNECTION_BUFFER_BYTES, DIAL_TIMEOUT_MS } from "../../wire/limits.ts";
import { listOf, natural, record, text } from "../../wire/validators.ts";
import { isRelayed, isWebSocket, splitMultiaddr, withoutIdentity, withPort } from "../address.ts";
import { close, isRefusal, openStream, type PeerStream, PROTOCOL } from "./streams.ts";
import { RecordSplitter, toRecord } from "./records.ts";
import type { Connections } from "../router.ts";
import { createStack, type Stack, type StackOptions, startStack } from "./stack.ts";

/** The first record in each direction. */
export interface Hello {
  node: NodeId;
  addresses: string[];
  /** The request of a node that wants to join a pool, or the answer to that request. */
  joining?: unknown;
  /** Set if the node only asks a question. The stream is closed after the answer. */
  isQuery?: boolean;
}

export interface MeshEvents {
  opened(node: NodeId): void;
  closed(node: NodeId): void;
  /** Nothing listens any more at the address where the node once answered. */
  refused(node: NodeId): void;
  packet(node: NodeId, bytes: Uint8Array): void;
  malformed(node: NodeId, error: Error): void;
  /** Returns whether to pass the message on. */
  gossip(node: NodeId, message: unknown): boolean;
  /** Returns the answer for a node that wants to join, or that only asks a question. */
  welcome(hello: Hello): unknown;
}

interface Peer {
  addresses: string[];
  identity?: string;
  /**
   * The open streams, newest last. There are two only just after both ends have dialled at once.
   */
  streams: PeerStream[];
  isDialling: boolean;
  notBeforeMs: number;
  /** How many times something has arrived from it. */
  arrivals: number;
}

const isHello = record({ node: natural, addresses: listOf(text) });
const isMalformed = (error: unknown): error is SkeinError =>
  error instanceof SkeinError && error.code === "MALFORMED";
const log = debug("mesh");

const TOPIC = "notices";
const REDIAL_PAUSE_MS = 50;
/**
 * Of two neighbours, the lower-numbered one dials. The other waits this long before it dials too.
 */
const DIAL_DELAY_MS = 400;

/** One node's libp2p stack, and what it knows of each peer. */
export class Mesh implements Connections {
  events: Partial<MeshEvents> | undefined;
  private readonly peers = new Map<NodeId, Peer>();
  private readonly nodeOfIdentity = new Map<string, NodeId>();
  private neighbours: NodeId[] = [];
  private isStopped = false;

  private constructor(
    private readonly self: NodeId,
    readonly stack: Stack,
    private readonly announce?: string,
  ) {}

  static async start(self: NodeId, options: StackOptions): Promise<Mesh> {
    const mesh = new Mesh(self, await createStack(options), options.announce);
    const { stack } = mesh;
    await stack.handle(PROTOCOL, (stream, connection) => {
      mesh.exchangeHellos({ connection, stream, isOutbound: false }, {}).catch(() => {});
    });
    await startStack(stack, options.listen);
    stack.services.pubsub.topicValidators.set(TOPIC, (from, { data }) => {
      const node = mesh.nodeOfIdentity.get(from.toString());
      return node !== undefined && mesh.onGossip(node, data)
        ? TopicValidatorResult.Accept
        : TopicValidatorResult.Ignore;
    });
    stack.services.pubsub.subscribe(TOPIC);
    return mesh;
  }

  get addresses(): string[] {
    const { announce } = this;
    const own = this.stack.getMultiaddrs().map((address) => withoutIdentity(String(address)));
    const announced = own.map((address) => {
      if (announce === undefined || isRelayed(address)) return address;
      const { port } = splitMultiaddr(address);
      return isWebSocket(address)
        ? `${withPort(announce, port)}/ws`
        : withPort(announce, splitMultiaddr(announce).port || port);
    });
    return [...new Set(announced)];
  }

  /** Whether a connection is being made, or a neighbour has yet to make its first. */
  get isDialling(): boolean {
    return [...this.peers.values()].some((peer) => peer.isDialling) ||
      this.neighbours.some((node) =>
        this.peers.has(node) && this.peer(node).identity === undefined
      );
  }

  addressesOf(node: NodeId): string[] {
    return node === this.self ? this.addresses : this.peers.get(node)?.addresses ?? [];
  }

  connectionTo(node: NodeId): Connection | undefined {
    return this.peers.get(node)?.streams.at(-1)?.connection;
  }

  learn(node: NodeId, addresses: string[]): void {
    if (node !== this.self) this.peer(node).addresses = addresses;
  }

  /** Asks whoever listens at `addresses` to be let in. `welcomed` runs before any other event. */
  async join(
    addresses: string[],
    joining: unknown,
    welcomed: (hello: Hello) => void,
  ): Promise<void> {
    const peerStream = await openStream(this.stack, addresses);
    await this.exchangeHellos(peerStream, { joining, welcomed, replaces: true });
  }

  /** Puts one question to whoever listens at `addresses`, without joining. */
  async query(addresses: string[], question: unknown): Promise<unknown> {
    const peerStream = await openStream(this.stack, addresses);
    let answer: unknown;
    await this.exchangeHellos(peerStream, {
      joining: question,
      isQuery: true,
      welcomed: (hello) => answer = hello.joining,
    });
    close(peerStream);
    return answer;
  }

  /** With `again`, a new connection replaces the present one, unless that was only slow. */
  dial(node: NodeId, again: boolean): void {
    const peer = this.peer(node);
    if (peer.isDialling || peer.addresses.length === 0 || this.isStopped) return;
    if ((peer.streams.length > 0 && !again) || performance.now() < peer.notBeforeMs) return;
    peer.isDialling = true;
    const { arrivals } = peer;
    openStream(this.stack, peer.addresses)
      .then((peerStream) => {
        // The other end keeps its connection too, since it replaces one only upon a hello.
        const isNeedless = peer.streams.length > 0 && again && peer.arrivals > arrivals;
        if (!isNeedless) return this.exchangeHellos(peerStream, { replaces: again });
        close(peerStream);
        return node;
      })
      .then((answerer) => {
        // If a different node answered, it has taken over the port, and the wanted one is gone.
        if (answerer !== node && peer.streams.length === 0) throw new Error("ECONNREFUSED");
      })
      .catch((error) => {
        log("%d cannot dial %d: %j", this.self, node, messageOf(error));
        peer.notBeforeMs = performance.now() + REDIAL_PAUSE_MS;
        const isGone = peer.identity !== undefined && peer.streams.length === 0 && isRefusal(error);
        if (isGone) this.events?.refused?.(node);
      })
      .finally(() => peer.isDialling = false);
  }

  hangUp(node: NodeId): void {
    const peer = this.peers.get(node);
    if (peer === undefined) return;
    for (const peerStream of peer.streams) close(peerStream);
    this.peers.delete(node);
    this.nodeOfIdentity.delete(peer.identity ?? "");
    this.events?.closed?.(node);
  }

  disconnect(node: NodeId): void {
    for (const peerStream of this.peers.get(node)?.streams.splice(0) ?? []) close(peerStream);
    this.events?.closed?.(node);
  }

  write(node: NodeId, packet: Uint8Array): void {
    const stream = this.peers.get(node)?.streams.at(-1)?.stream;
    if (stream?.writeStatus !== "writable") return;
    try {
      if (stream.writeBufferLength < CONNECTION_BUFFER_BYTES) stream.send(packet);
    } catch (error) {
      stream.abort(error as Error);
    }
  }

  gossip(message: unknown): void {
    // A failure is harmless: the log of notices delivers whatever gossip drops.
    this.stack.services.pubsub.publish(TOPIC, toBytes(message)).catch(() => {});
  }

  setNeighbours(nodes: NodeId[]): void {
    this.neighbours = nodes;
    this.updateDirectPeers();
    this.connectTo(nodes);
  }

  /**
   * Connects to nodes that also call this. Only the lower-numbered node of each pair dials at once.
   */
  connectTo(nodes: readonly NodeId[]): void {
    for (const node of nodes) {
      if (node > this.self) this.dial(node, false);
      else if (node < this.self && this.peer(node).identity === undefined) {
        this.peer(node).notBeforeMs = performance.now() + DIAL_DELAY_MS;
      }
    }
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.events = undefined;
    await this.stack.stop();
  }

  private onGossip(node: NodeId, gossip: Uint8Array): boolean {
    try {
      return this.events?.gossip?.(node, fromBytes(gossip)) === true;
    } catch (error) {
      // Malformed gossip is blamed on its sender. Other errors are rethrown in a microtask, since
      // gossipsub would swallow them and leave the node running with a notice half applied.
      if (isMalformed(error)) this.events?.malformed?.(node, error);
      else {queueMicrotask(() => {
          throw error;
        });}
      return false;
    }
  }

  private peer(node: NodeId): Peer {
    let peer = this.peers.get(node);
    if (peer === undefined) {
      peer = { addresses: [], streams: [], isDialling: false, notBeforeMs: 0, arrivals: 0 };
      this.peers.set(node, peer);
    }
    return peer;
  }

  private updateDirectPeers(): void {
    const { direct } = this.stack.services.pubsub;
    direct.clear();
    for (const node of this.neighbours) {
      const identity = this.peers.get(node)?.identity;
      if (identity !== undefined) direct.add(identity);
    }
  }

  /**
   * Exchanges hellos, and then delivers the stream's packets until it closes. Resolves to the peer.
   */
  private exchangeHellos(
    peerStream: PeerStream,
    options: {
      joining?: unknown;
      welcomed?: (hello: Hello) => void;
      replaces?: boolean;
      isQuery?: boolean;
    },
  ): Promise<NodeId> {
    const { stream, connection, isOutbound } = peerStream;
    const { isQuery } = options;
    const { promise, resolve, reject } = Promise.withResolvers<NodeId>();
    const sayHello = (joining: unknown): boolean =>
      stream.send(
        toRecord(toBytes({ node: this.self, addresses: this.addresses, joining, isQuery })),
      );
    const cancelDeadline = setDeadline(() => stream.abort(new Error("No answer")), DIAL_TIMEOUT_MS);
    let node: NodeId | undefined;
    const splitter = new RecordSplitter((bytes) => {
      if (node !== undefined) return this.events?.packet?.(node, bytes);
      cancelDeadline();
      const hello = fromBytes(bytes.subarray(4)) as Hello;
      if (!isHello(hello)) throw malformed("a hello has the wrong form");
      if (isOutbound) options.welcomed?.(hello);
      else if (this.events === undefined) return stream.abort(new Error("Not ready"));
      else sayHello(hello.joining === undefined ? undefined : this.events.welcome?.(hello));
      resolve(hello.node);
      if (isQuery || hello.isQuery) return;
      node = hello.node;
      this.adopt(hello, peerStream, options.replaces === true);
    });
    const end = (): void => {
      cancelDeadline();
      close(peerStream);
      reject(new Error("The connection closed before the other end had answered"));
      if (node !== undefined) this.drop(node, peerStream);
    };
    stream.addEventListener("message", ({ data }) => {
      const peer = node === undefined ? undefined : this.peers.get(node);
      if (peer !== undefined) peer.arrivals++;
      try {
        for (const chunk of data instanceof Uint8Array ? [data] : data) splitter.push(chunk);
      } catch (error) {
        if (node !== undefined && !isMalformed(error)) throw error;
        reject(error);
        if (node !== undefined) this.events?.malformed?.(node, error as Error);
        stream.abort(error as Error);
      }
    });
    stream.addEventListener("close", end);
    stream.addEventListener("remoteCloseWrite", end);
    connection.addEventListener("close", end);
    if (isOutbound) sayHello(options.joining);
    return promise;
  }

  private adopt({ node, addresses }: Hello, peerStream: PeerStream, replaces: boolean): void {
    const peer = this.peer(node);
    peer.addresses = addresses;
    log("%d is connected to %d at %s", this.self, node, String(peerStream.connection.remoteAddr));
    peer.identity = peerStream.connection.remotePeer.toString();
    this.nodeOfIdentity.set(peer.identity, node);
    const all = [...peer.streams, peerStream];
    // When both ends have dialled at once, the higher-numbered one closes the connection it
    // dialled.
    const givesWay = !replaces && this.self > node && all.some((other) => !other.isOutbound);
    peer.streams = all.filter((other) => {
      const isOutdated = other !== peerStream &&
        (replaces || other.isOutbound === peerStream.isOutbound);
      if (!isOutdated && !(givesWay && other.isOutbound)) return true;
      close(other);
      return false;
    });
    if (this.neighbours.includes(node)) this.updateDirectPeers();
    this.events?.opened?.(node);
  }

  private drop(node: NodeId, peerStream: PeerStream): void {
    const peer = this.peers.get(node);
    if (!peer?.streams.includes(peerStream)) return;
    log("%d has lost a connection to %d", this.self, node);
    peer.streams = peer.streams.filter((other) => other !== peerStream);
    if (peer.streams.length > 0) this.events?.opened?.(node);
    else this.events?.closed?.(node);
  }
}
