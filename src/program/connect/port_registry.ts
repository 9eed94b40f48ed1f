/**
 * The supervisor's table of MPI ports, as opened by `openPort`. These are names, and not TCP ports.
 *
 * Each `accept` is paired with one `connect`, in order of arrival, and the two get the same context
 * or both raise. A pair leaves its queues before the introductions start, so a timeout cannot end
 * one side while the other succeeds. A group whose call has already failed still queues, so that
 * its counterpart gets the error instead of waiting.
 */
import type {
  ConnectRequest,
  ConnectResult,
  RankSet,
} from "../../mpi/dynamic/supervisor_requests.ts";
import { SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import { MAX_PORTS, MAX_WAITING_AT_PORT } from "../../wire/limits.ts";
import type { SlotAllocator } from "../supervisor/slot_allocator.ts";

/** The ranks of one `accept` or `connect` call. */
export interface WaitingGroup extends RankSet {
  key: number;
  partitions: ConnectResult["partitions"];
  timeoutMs: number | undefined;
  failure?: string;
}

export interface PortRegistryIo {
  /** Makes the name of a new port. */
  namePort(): Promise<string>;
  /** Connects to a port of another program. */
  connectRemote(port: string, group: WaitingGroup): Promise<ConnectResult>;
  /** Starts a timer, and returns a function that cancels it. */
  later(ms: number, callback: () => void): () => void;
}

interface Waiter {
  group: WaitingGroup;
  isGone(): boolean;
  /**
   * Makes the two programs' nodes known to each other. Only a group from another program has it.
   */
  introduce?(result: ConnectResult): Promise<void>;
  end(outcome: ConnectResult | Error): void;
}

interface Port {
  opener: ActorId;
  accept: Waiter[];
  connect: Waiter[];
}

export function connectFailed(message: string): SkeinError {
  return new SkeinError("CONNECT_FAILED", message);
}

/** The open ports, and the groups that wait at each. */
export class PortRegistry {
  private readonly ports = new Map<string, Port>();
  private readonly closed = new Set<string>();

  constructor(
    private readonly io: PortRegistryIo,
    private readonly allocator: SlotAllocator,
  ) {}

  async open(opener: ActorId): Promise<string> {
    if (this.ports.size >= MAX_PORTS) throw connectFailed(`${MAX_PORTS} ports are open already`);
    const name = await this.io.namePort();
    this.ports.set(name, { opener, accept: [], connect: [] });
    return name;
  }

  close(name: string, reason: string): void {
    const port = this.ports.get(name);
    if (port === undefined) return;
    this.ports.delete(name);
    this.closed.add(name);
    for (const waiter of [...port.accept, ...port.connect]) waiter.end(connectFailed(reason));
  }

  /** Closes the ports and drops the groups whose ranks have ended. Call it after any rank ends. */
  review(): void {
    for (const [name, port] of this.ports) {
      if (!this.allocator.isRunning(port.opener)) {
        this.close(name, "The rank that opened the port has ended");
      }
      for (const waiter of [...port.accept, ...port.connect]) {
        if (waiter.isGone()) waiter.end(connectFailed("All the callers have ended"));
      }
    }
  }

  request(request: ConnectRequest): Promise<ConnectResult> {
    const { type, port, key, members, settings: { partitions }, timeoutMs, failure } = request;
    const group = { ...this.allocator.rankSetOf(members), key, partitions, timeoutMs, failure };
    const name = port.trim();
    const isRemote = type === "connect" && !this.ports.has(name) && !this.closed.has(name);
    if (isRemote) return this.io.connectRemote(name, group);
    const isGone = (): boolean => !members.some(this.allocator.isRunning);
    const result = this.wait(type, name, group, { isGone });
    if (failure === undefined) return result;
    result.catch(() => {});
    return Promise.reject(connectFailed(failure));
  }

  wait(
    side: "accept" | "connect",
    name: string,
    group: WaitingGroup,
    hooks: Pick<Waiter, "isGone" | "introduce">,
  ): Promise<ConnectResult> {
    const port = this.ports.get(name);
    return new Promise((resolve, reject) => {
      if (port === undefined) throw connectFailed("The port is closed, or is not this job's");
      const queue = port[side];
      if (queue.length >= MAX_WAITING_AT_PORT) throw connectFailed("Too many wait at the port");
      const end = (outcome: ConnectResult | Error): void => {
        cancel?.();
        if (queue.includes(waiter)) queue.splice(queue.indexOf(waiter), 1);
        if (outcome instanceof Error) reject(outcome);
        else resolve(outcome);
      };
      const waiter: Waiter = { ...hooks, group, end };
      const { timeoutMs } = group;
      const cancel = timeoutMs === undefined ? undefined : this.io.later(timeoutMs, () => {
        if (queue.includes(waiter)) end(connectFailed(`Nobody came within ${timeoutMs} ms`));
      });
      queue.push(waiter);
      if (port.accept.length > 0 && port.connect.length > 0) {
        pair(port.accept.shift()!, port.connect.shift()!);
      }
    });
  }
}

async function pair(server: Waiter, client: Waiter): Promise<void> {
  const context = deriveContext(server.group.key, client.group.key);
  const { partitions } = server.group;
  const [serverResult, clientResult] = [client, server].map(({ group: { actors, places } }) => (
    { actors, places, context, partitions }
  ));
  try {
    const failure = server.group.failure ?? client.group.failure;
    if (failure !== undefined) throw connectFailed(`The other side failed: ${failure}`);
    if (serverResult.actors.some((actor) => clientResult.actors.includes(actor))) {
      throw connectFailed("A rank cannot be on both sides of a connection");
    }
    await client.introduce?.(clientResult);
    server.end(serverResult);
    client.end(clientResult);
  } catch (error) {
    for (const waiter of [server, client]) waiter.end(error as Error);
  }
}
