/**
 * Connects a program's supervisor to the supervisors of other programs, for `accept` and `connect`.
 *
 * 1. The connecting supervisor dials the address in the port's name, and sends "connect".
 * 2. Once an `accept` is paired with it, the accepting supervisor introduces the other program's
 *    nodes to its own, and answers "accepted".
 * 3. The connecting supervisor does the same for its nodes, and answers "ready".
 *
 * Ranks get their result only after their own nodes know the other program's addresses and secret,
 * so none can send to a node that would refuse it. The pipe then stays open with a heartbeat. When
 * it closes, the other program's nodes are declared dead, so no rank waits for them for ever.
 */
import { type ListenAddresses, LOOPBACK, withPort } from "../../transport/address.ts";
import { formatInvite, newSecret, parseInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import type { ConnectResult } from "../../mpi/dynamic/supervisor_requests.ts";
import { messageOf } from "../../wire/errors.ts";
import { type NodeId, programOf } from "../../wire/ids.ts";
import { heartbeatMs } from "../../wire/limits.ts";
import { connectFailed, type PortRegistry, type WaitingGroup } from "./port_registry.ts";
import type { Introduction } from "../protocol.ts";
import type { Pipe } from "../../runtime/hosts/pipe.ts";
import { firstToAnswer, watchListener } from "../../runtime/hosts/tcp_probe.ts";
import { dialPipe, listenForPipes } from "../hosts/libp2p_pipe.ts";

/** `addresses` are those of the program's nodes, and `supervisor` those of its supervisor. */
interface Credentials extends Introduction {
  supervisor: string[];
}

type GatewayMessage =
  | { type: "connect"; port: string; group: WaitingGroup; credentials: Credentials }
  | { type: "accepted"; result: ConnectResult; credentials: Credentials }
  | { type: "refused"; message: string }
  | { type: "ready" | "beat" | "bye" };

type GatewayPipe = Pipe<GatewayMessage, GatewayMessage>;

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
  private readonly partners = new Map<GatewayPipe, NodeId[]>();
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
    let pipe: GatewayPipe | undefined;
    try {
      const { secret, addresses, kind } = parseInvite(port.replace(/\.\w+$/, ""));
      if (kind !== "port") throw new Error("That is an invite, and not a port");
      const credentials = await this.credentials();
      await firstToAnswer(addresses).catch(() => {
        throw new Error("Its job is gone, or cannot be reached");
      });
      const dialer = listenForPipes({ secret }, () => {});
      this.meshes.push(dialer);
      pipe = await dialPipe<GatewayMessage, GatewayMessage>(await dialer, addresses);
      pipe.closed.then(async () => (await dialer).stop());
      const answer = this.watch(pipe);
      pipe.send({ type: "connect", port, group, credentials });
      if (group.failure !== undefined) {
        answer().catch(() => {}).then(() => pipe!.close("it has been told"));
        return Promise.reject(connectFailed(group.failure));
      }
      const message = await answer();
      if (message.type !== "accepted") {
        throw new Error((message as GatewayMessage & { type: "refused" }).message);
      }
      await this.adopt(pipe, message.credentials);
      pipe.send({ type: "ready" });
      return message.result;
    } catch (error) {
      pipe?.close("the connect failed");
      throw connectFailed(
        `Cannot connect at the port. ${messageOf(error).replace("an invite: one", "a port: one")}`,
      );
    }
  }

  /**
   * Disconnects from a partner's program, when the partner is unreachable but its own program has
   * not declared it dead.
   */
  disconnect(node: NodeId): void {
    for (const [pipe, nodes] of this.partners) {
      if (nodes.includes(node)) pipe.close("a node is unreachable");
    }
  }

  /** Call once this program's nodes have ended. */
  async close(): Promise<void> {
    const links = [...this.partners.keys()];
    for (const pipe of links) pipe.send({ type: "bye" });
    const late = setTimeout(() => links.forEach((pipe) => pipe.close("late")), 1000);
    await Promise.all(links.map((pipe) => pipe.closed));
    clearTimeout(late);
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
    this.own = listenForPipes(config, (pipe: GatewayPipe) => void this.receive(pipe));
    this.meshes.push(this.own);
    return this.own;
  }

  private async credentials(): Promise<Credentials> {
    return { ...await this.io.introduceSelf(), supervisor: (await this.open()).addresses };
  }

  private async receive(pipe: GatewayPipe): Promise<void> {
    const answer = this.watch(pipe);
    try {
      const message = await answer();
      if (message.type !== "connect") throw new Error("Expected a connect");
      const isGone = (): boolean => !pipe.isOpen;
      const introduce = async (result: ConnectResult): Promise<void> => {
        await this.adopt(pipe, message.credentials);
        pipe.send({ type: "accepted", result, credentials: await this.credentials() });
        await answer();
      };
      await this.io.ports.wait("connect", message.port, message.group, { isGone, introduce });
    } catch (error) {
      pipe.send({ type: "refused", message: messageOf(error) });
    }
  }

  private async adopt(pipe: GatewayPipe, credentials: Credentials): Promise<void> {
    const nodes = credentials.addresses.map(([node]) => node);
    if (programOf(nodes[0]) === this.io.programId) {
      throw connectFailed("The two jobs drew the same number. Start one of them again");
    }
    this.partners.set(pipe, nodes);
    const hasEnded = await watchListener(credentials.supervisor);
    pipe.closed.then(async (reason) => {
      // A broken pipe does not prove that the other program has ended. A goodbye does. The end of
      // its supervisor proves only that of its own children.
      const gone = reason === "bye" ? nodes : await hasEnded() ? credentials.children : [];
      this.partners.delete(pipe);
      for (const node of nodes) this.io.markDead(node, gone.includes(node));
    });
    await this.io.introduce(credentials);
  }

  /** Keeps up a heartbeat on the pipe. Returns a function that awaits the next other message. */
  private watch(pipe: GatewayPipe): () => Promise<GatewayMessage> {
    const beatMs = Math.min(heartbeatMs(this.io.timeoutMs), 100);
    let silentMs = 0;
    let waiting: ((message: GatewayMessage) => void) | undefined;
    const ticker = setInterval(() => {
      pipe.send({ type: "beat" });
      if ((silentMs += beatMs) > this.io.timeoutMs + 1000) pipe.close("it fell silent");
    }, beatMs);
    pipe.closed.then(() => clearInterval(ticker));
    pipe.onMessage = (message) => {
      silentMs = 0;
      if (message.type === "bye") pipe.close("bye");
      else if (message.type !== "beat") waiting?.(message);
    };
    return () =>
      new Promise((resolve, reject) => {
        waiting = resolve;
        pipe.closed.then(() => reject(connectFailed("The other job has gone")));
      });
  }
}
