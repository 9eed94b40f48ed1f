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
import { LOOPBACK, withPort } from "../../transport/address.ts";
import { formatInvite, newSecret, parseInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import type { ConnectResult } from "../../mpi/dynamic/supervisor_requests.ts";
import { messageOf } from "../../wire/errors.ts";
import { type NodeId, programOf } from "../../wire/ids.ts";
import { heartbeatMs } from "../../wire/limits.ts";
import { connectFailed, type PortRegistry, type WaitingGroup } from "./port_registry.ts";
import type { Introduction } from "../protocol.ts";
import type { ListenAddresses } from "../../transport/address.ts";
import type { Pipe } from "../../runtime/hosts/pipe.ts";
import { firstToAnswer } from "../../runtime/hosts/tcp_probe.ts";
import { dialPipe, listenForPipes } from "../hosts/libp2p_pipe.ts";

/** `addresses` are those of the program's nodes, and `supervisor` those of its supervisor. */
interface Credentials extends Introduction {
  supervisor: string[];
}

type GatewayMessage =
  | { type: "connect"; port: string; caller: WaitingGroup; credentials: Credentials }
  | { type: "met"; met: ConnectResult; credentials: Credentials }
  | { type: "refused"; message: string }
  | { type: "ready" | "beat" | "bye" };

type Link = Pipe<GatewayMessage, GatewayMessage>;

export interface GatewayIo {
  ports: PortRegistry;
  reach: ListenAddresses;
  timeoutMs: number;
  job: NodeId;
  introduceSelf(): Promise<Introduction>;
  introduce(other: Introduction): Promise<void>;
  bury(nodes: NodeId[], confirmed: boolean): void;
}

export class InterJobGateway {
  /** The secret in port names. It is not the job's, so a port's holder can only ask to connect. */
  private readonly secret = newSecret();
  private readonly meshes: Promise<Mesh>[] = [];
  private readonly partners = new Map<Link, NodeId[]>();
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

  async connect(port: string, caller: WaitingGroup): Promise<ConnectResult> {
    let link: Link | undefined;
    try {
      const { secret, addresses, kind } = parseInvite(port.replace(/\.\w+$/, ""));
      if (kind !== "port") throw new Error("That is an invite, and not a port");
      const credentials = await this.credentials();
      await firstToAnswer(addresses).catch(() => {
        throw new Error("Its job is gone, or cannot be reached");
      });
      const dialer = listenForPipes({ secret }, () => {});
      this.meshes.push(dialer);
      link = await dialPipe<GatewayMessage, GatewayMessage>(await dialer, addresses);
      link.closed.then(async () => (await dialer).stop());
      const answer = this.watch(link);
      link.send({ type: "connect", port, caller, credentials });
      if (caller.failure !== undefined) {
        answer().catch(() => {}).then(() => link!.close("it has been told"));
        return Promise.reject(connectFailed(caller.failure));
      }
      const word = await answer();
      if (word.type !== "met") {
        throw new Error((word as GatewayMessage & { type: "refused" }).message);
      }
      await this.adopt(link, word.credentials);
      link.send({ type: "ready" });
      return word.met;
    } catch (error) {
      link?.close("the meeting failed");
      throw connectFailed(
        `Cannot connect at the port. ${messageOf(error).replace("an invite: one", "a port: one")}`,
      );
    }
  }

  /**
   * Disconnects from the program of a node that is unreachable, but that it has not declared dead.
   */
  sever(node: NodeId): void {
    for (const [link, nodes] of this.partners) if (nodes.includes(node)) link.close("severed");
  }

  /** Call once this job's nodes have ended. */
  async close(): Promise<void> {
    const links = [...this.partners.keys()];
    for (const link of links) link.send({ type: "bye" });
    const late = setTimeout(() => links.forEach((link) => link.close("late")), 1000);
    await Promise.all(links.map((link) => link.closed));
    clearTimeout(late);
    await Promise.allSettled(this.meshes.map(async (mesh) => (await mesh).stop()));
  }

  private open(): Promise<Mesh> {
    if (this.own !== undefined) return this.own;
    const { listen = LOOPBACK, announce } = this.io.reach;
    const door = {
      secret: this.secret,
      listen: withPort(listen, 0),
      announce: announce && withPort(announce, 0),
    };
    this.meshes.push(
      this.own = listenForPipes<GatewayMessage, GatewayMessage>(
        door,
        (link) => void this.receive(link),
      ),
    );
    return this.own;
  }

  private async credentials(): Promise<Credentials> {
    return { ...await this.io.introduceSelf(), supervisor: (await this.open()).addresses };
  }

  private async receive(link: Link): Promise<void> {
    const answer = this.watch(link);
    try {
      const word = await answer();
      if (word.type !== "connect") throw new Error("Expected a connect");
      const isGone = (): boolean => !link.isOpen;
      const introduce = async (met: ConnectResult): Promise<void> => {
        await this.adopt(link, word.credentials);
        link.send({ type: "met", met, credentials: await this.credentials() });
        await answer();
      };
      await this.io.ports.wait("connect", word.port, word.caller, { isGone, introduce });
    } catch (error) {
      link.send({ type: "refused", message: messageOf(error) });
    }
  }

  private async adopt(link: Link, credentials: Credentials): Promise<void> {
    const nodes = credentials.addresses.map(([node]) => node);
    if (programOf(nodes[0]) === this.io.job) {
      throw connectFailed("The two jobs drew the same number. Start one of them again");
    }
    this.partners.set(link, nodes);
    link.closed.then(async (reason) => {
      // A broken pipe does not prove that the other program has ended. A goodbye does, and so does
      // a TCP port at which nothing listens.
      const isGone = reason === "bye" ||
        await firstToAnswer(credentials.supervisor).then(
          () => false,
          (error) => /nothing listens/.test(error),
        );
      this.partners.delete(link);
      this.io.bury(nodes, isGone);
    });
    await this.io.introduce(credentials);
  }

  /** Keeps up a heartbeat on the pipe. Returns a function that awaits the next other message. */
  private watch(link: Link): () => Promise<GatewayMessage> {
    const beatMs = Math.min(heartbeatMs(this.io.timeoutMs), 100);
    let silentMs = 0;
    let waiting: ((word: GatewayMessage) => void) | undefined;
    const ticker = setInterval(() => {
      link.send({ type: "beat" });
      if ((silentMs += beatMs) > this.io.timeoutMs + 1000) link.close("it fell silent");
    }, beatMs);
    link.closed.then(() => clearInterval(ticker));
    link.onMessage = (word) => {
      silentMs = 0;
      if (word.type === "bye") link.close("bye");
      else if (word.type !== "beat") waiting?.(word);
    };
    return () =>
      new Promise((resolve, reject) => {
        waiting = resolve;
        link.closed.then(() => reject(connectFailed("The other job has gone")));
      });
  }
}
