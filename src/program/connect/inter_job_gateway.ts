/**
 * Connects a program's supervisor to the supervisors of other programs, for `accept` and `connect`.
 *
 * 1. The connecting supervisor dials the address in the port's name, and sends "connect".
 * 2. Once an `accept` is paired with it, the accepting supervisor introduces the other program's
 *    nodes to its own, and answers "accepted".
 * 3. The connecting supervisor does the same for its nodes, and answers "ready".
 *
 * Ranks get their result only after their own nodes know the other program's addresses and secret,
 * so none can send to a node that would refuse it. The channel then stays open with a heartbeat. When
 * it closes, the other program's nodes are declared dead, so no rank waits for them for ever.
 */
import { type ListenAddresses, LOOPBACK, withPort } from "../../transport/address.ts";
import { formatInvite, newSecret, parseInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import type { ConnectResult } from "../../mpi/dynamic/supervisor_requests.ts";
import { messageOf } from "../../wire/errors.ts";
import { type NodeId, programOf } from "../../wire/ids.ts";
import { within } from "../../wire/deadline.ts";
import { connectFailed, type PortRegistry, type WaitingGroup } from "./port_registry.ts";
import type { Introduction } from "../protocol.ts";
import type { Channel } from "../../runtime/hosts/channel.ts";
import { firstToAnswer, watchListener } from "../../runtime/hosts/tcp_probe.ts";
import { acceptChannels, dialChannel } from "../../runtime/hosts/libp2p_channel.ts";
import { startMesh } from "../../transport/libp2p/host_mesh.ts";

/** `addresses` are those of the program's nodes, and `supervisor` those of its supervisor. */
interface Credentials extends Introduction {
  supervisor: string[];
}

type GatewayMessage =
  | { type: "connect"; port: string; group: WaitingGroup; credentials: Credentials }
  | { type: "accepted"; result: ConnectResult; credentials: Credentials }
  | { type: "refused"; message: string }
  | { type: "ready" | "bye" };

type GatewayChannel = Channel<GatewayMessage, GatewayMessage>;

export interface GatewayIo {
  ports: PortRegistry;
  listening: ListenAddresses;
  timeoutMs: number;
  programId: NodeId;
  introduceSelf(): Promise<Introduction>;
  introduce(other: Introduction): Promise<void>;
  markDead(node: NodeId, confirmed: boolean): void;
}

export class InterJobGateway {
  /**
   * The secret in port names. It differs from the program's own secret, so whoever has a port's
   * name can only ask to connect.
   */
  private readonly secret = newSecret();
  private readonly meshes: Promise<Mesh>[] = [];
  private readonly partners = new Map<GatewayChannel, NodeId[]>();
  private readonly channels = new Set<GatewayChannel>();
  private own: Promise<Mesh> | undefined;

  constructor(private readonly io: GatewayIo) {}

  get hasPartners(): boolean {
    return this.partners.size > 0;
  }

  async namePort(): Promise<string> {
    const { addresses } = await this.open();
    const invite = formatInvite({ secret: this.secret, addresses, kind: "port" });
    return `${invite}.${crypto.randomUUID().slice(0, 8)}`;
  }

  async connect(port: string, group: WaitingGroup): Promise<ConnectResult> {
    let channel: GatewayChannel | undefined;
    try {
      const { secret, addresses, kind } = parseInvite(port.replace(/\.\w+$/, ""));
      if (kind !== "port") throw new Error("That is an invite, and not a port");
      const credentials = await this.credentials();
      await firstToAnswer(addresses).catch(() => {
        throw new Error("Its job is gone, or cannot be reached");
      });
      const dialer = startMesh(0, { secret });
      this.meshes.push(dialer);
      channel = await dialChannel(await dialer, addresses, {
        resumes: true,
        timeoutMs: this.io.timeoutMs,
      });
      channel.closed.then(async () => (await dialer).stop());
      const answer = this.watch(channel);
      channel.send({ type: "connect", port, group, credentials });
      if (group.failure !== undefined) {
        answer().catch(() => {}).then(() => channel!.close("it has been told"));
        return Promise.reject(connectFailed(group.failure));
      }
      const message = await answer();
      if (message.type !== "accepted") {
        throw new Error((message as GatewayMessage & { type: "refused" }).message);
      }
      await this.adopt(channel, message.credentials);
      channel.send({ type: "ready" });
      return message.result;
    } catch (error) {
      channel?.close("the connect failed");
      throw connectFailed(
        `Cannot connect at the port. ${messageOf(error).replace("an invite: one", "a port: one")}`,
      );
    }
  }

  /** The channel to the supervisor of a partner's node. */
  channelTo(node: NodeId): GatewayChannel | undefined {
    return [...this.partners].find(([, nodes]) => nodes.includes(node))?.[0];
  }

  /** Call once this program's nodes have ended. */
  async close(): Promise<void> {
    const links = [...this.partners.keys()];
    for (const channel of links) channel.send({ type: "bye" });
    await within(1000, Promise.all(links.map((channel) => channel.closed)));
    for (const channel of this.channels) channel.close("the program is over");
    await Promise.allSettled(this.meshes.map(async (mesh) => (await mesh).stop()));
  }

  private open(): Promise<Mesh> {
    if (this.own !== undefined) return this.own;
    const { listen = LOOPBACK, announce } = this.io.listening;
    const config = {
      secret: this.secret,
      listen: withPort(listen, 0),
      announce: announce && withPort(announce, 0),
    };
    this.own = startMesh(0, config).then(async (mesh) => {
      await acceptChannels(
        mesh,
        (channel: GatewayChannel) => this.receive(channel),
        this.io.timeoutMs,
      );
      return mesh;
    });
    this.meshes.push(this.own);
    return this.own;
  }

  private async credentials(): Promise<Credentials> {
    return { ...await this.io.introduceSelf(), supervisor: (await this.open()).addresses };
  }

  private async receive(channel: GatewayChannel): Promise<void> {
    const answer = this.watch(channel);
    try {
      const message = await answer();
      if (message.type !== "connect") throw new Error("Expected a connect");
      const isGone = (): boolean => !channel.isOpen;
      channel.closed.then(() => this.io.ports.review());
      const introduce = async (result: ConnectResult): Promise<void> => {
        await this.adopt(channel, message.credentials);
        channel.send({ type: "accepted", result, credentials: await this.credentials() });
        await answer();
      };
      await this.io.ports.wait("connect", message.port, message.group, { isGone, introduce });
    } catch (error) {
      channel.send({ type: "refused", message: messageOf(error) });
    }
  }

  private async adopt(channel: GatewayChannel, credentials: Credentials): Promise<void> {
    const nodes = credentials.addresses.map(([node]) => node);
    if (programOf(nodes[0]) === this.io.programId) {
      throw connectFailed("The two jobs drew the same number. Start one of them again");
    }
    this.partners.set(channel, nodes);
    const hasEnded = await watchListener(credentials.supervisor);
    channel.closed.then(async (reason) => {
      // A broken channel does not prove that the other program has ended. A goodbye does. The end of
      // its supervisor proves only that of its own children.
      const gone = reason === "bye" ? nodes : await hasEnded() ? credentials.children : [];
      this.partners.delete(channel);
      for (const node of nodes) this.io.markDead(node, gone.includes(node));
    });
    await this.io.introduce(credentials);
  }

  /** Returns a function that awaits the channel's next message. */
  private watch(channel: GatewayChannel): () => Promise<GatewayMessage> {
    let waiting: ((message: GatewayMessage) => void) | undefined;
    this.channels.add(channel);
    channel.closed.then(() => this.channels.delete(channel));
    channel.isLost = (silentMs) => silentMs > this.io.timeoutMs + 1000;
    channel.onMessage = (message) => {
      if (message.type === "bye") channel.close("bye");
      else waiting?.(message);
    };
    return () =>
      new Promise((resolve, reject) => {
        waiting = resolve;
        channel.closed.then(() => reject(connectFailed("The other job has gone")));
      });
  }
}
