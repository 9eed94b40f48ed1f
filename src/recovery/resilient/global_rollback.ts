/**
 * Global rollback: the body (the user's function) gets plain communicators, which are revoked when
 * their epoch breaks. Their calls are intercepted for two reasons: to count the messages in flight,
 * which a checkpoint must not span, and to describe each new communicator, so that those from
 * `setup` can be made again.
 */
import { ignore } from "../../collectives/call.ts";
import type { CartesianCommunicator, Communicator } from "../../mpi/comm/communicator.ts";
import type { Message, Request } from "../../mpi/comm/messages.ts";
import { hashInto } from "../../mpi/comm/subgroups.ts";
import type { Balance } from "../checkpoints/census.ts";
import { ranksIn } from "../scope/failure_scope.ts";
import { type Call, follow, unwrap, watched, type Watcher } from "../scope/intercept.ts";
import { type CommDescriptor, topologyExtras } from "./comm_descriptor.ts";
import type { Epoch } from "./epoch.ts";

/** How a rollback mode gives the body its communicators and takes its checkpoints. */
export interface RollbackStrategy {
  /** What is under way at this rank. A checkpoint needs the sums over all ranks to be zero. */
  readonly balance: Balance;
  open(descriptor: CommDescriptor): Communicator;
  /**
   * Runs `save` for the checkpoint with this number. Under rollback "local" or "none", where the
   * body goes on through repairs, `save` is repeated until it succeeds.
   */
  checkpoint(number: number, save: (epoch: Epoch) => Promise<void>): Promise<void>;
}

const COLLECTIVES = new Set([
  ..."barrier bcast reduce allreduce gather allgather".split(" "),
  ..."scatter alltoall reduceScatter scan exscan".split(" "),
  ..."neighbourAllgather neighbourAlltoall withNeighbours".split(" "),
]);
/**
 * The calls that create a communicator and that all ranks make in the same order. A call's position
 * in that order can therefore name the new communicator.
 */
const NUMBERED = new Set("dup split splitBy create cartesian graph sub shrink".split(" "));
const OWN_REPAIRS = "inside resilient, which makes the repairs itself";
const REFUSALS = { rebuild: OWN_REPAIRS, grow: OWN_REPAIRS };

type Indexed = Message & { index: number };

/** Watches one communicator, window or file. Only a communicator has a `descriptor`. */
interface Tracker extends Watcher {
  descriptor?: CommDescriptor;
}

/** The descriptor of a communicator. Throws for what cannot be made again in a later epoch. */
export function descriptorOf(item: object): CommDescriptor | undefined {
  const tracker = unwrap(item).watcher as Tracker | undefined;
  if (tracker === undefined || tracker.descriptor !== undefined) return tracker?.descriptor;
  throw new TypeError("Windows, files and intercommunicators belong in the body");
}

export class GlobalRollback implements RollbackStrategy {
  readonly balance: Balance = [0, 0];
  /** Requests whose message the body has not yet been given. */
  private readonly unread = new WeakSet<Request>();

  /** `phase` keeps the set-up's communicators apart from the body's. */
  constructor(private readonly epoch: Epoch, private readonly phase: string) {}

  open(descriptor: CommDescriptor): Communicator {
    const { epoch } = this;
    const rankOf = new Map(epoch.ids.map((id, rank) => [id, rank]));
    const ranks = descriptor.members.flatMap((id) => rankOf.get(id) ?? []);
    const real = epoch.open(`${this.phase} ${descriptor.name}`, ranks, descriptor.options);
    const present = ranks.map((rank) => epoch.ids[rank]);
    const extras = topologyExtras(descriptor, present, real.rank, () => comm);
    const comm: Communicator = watched(real, this.tracker(descriptor), extras);
    return comm;
  }

  checkpoint(_: number, save: (epoch: Epoch) => Promise<void>): Promise<void> {
    return save(this.epoch);
  }

  private tracker(descriptor: CommDescriptor | undefined): Tracker {
    const order = new WeakMap<Call, number>();
    const { blanks } = this.epoch;
    // A program with blanks has never shrunk, so each member's id is still its rank.
    const isBlank = (rank: number): boolean => blanks.has(descriptor!.members[rank]);
    let calls = 0;
    return {
      descriptor,
      scope: this.epoch,
      refusals: REFUSALS,
      called: (call) => {
        // Messages over an intercommunicator are not counted, since the other side keeps no count.
        if (descriptor !== undefined) this.count(call, isBlank);
        const isUntagged = call.name === "createGroup" && Object(call.args[1]).tag === undefined;
        if (NUMBERED.has(call.name) || isUntagged) order.set(call, ++calls);
      },
      created: (call, made) => {
        if (!descriptor || made === null || !("dup" in made)) return this.tracker(undefined);
        return this.tracker(this.derive(descriptor, call, made as Communicator, order.get(call)));
      },
    };
  }

  /**
   * Describes the communicator that `call` made. Its name comes from `order`, the call's position
   * among the parent's calls, or else from the call's tag.
   */
  private derive(parent: CommDescriptor, call: Call, made: Communicator, order?: number) {
    const { ids, control } = this.epoch;
    const given = call.name === "dup" ? call.args[0] : call.name === "createGroup" && call.args[1];
    const { tag, ...options } = (given || {}) as { tag?: unknown };
    const { dims, periodic, sources, destinations } = made as CartesianCommunicator;
    const members = ranksIn(control, made).map((rank) => ids[rank]);
    const key = order === undefined ? [-1, ...String(tag), ...members] : [order];
    return {
      name: hashInto(parent.name, key),
      members,
      options: { ...parent.options, ...options },
      grid: dims && { dims: [...dims], periodic: [...periodic] },
      graph: call.name === "graph" ? { sources, destinations } : undefined,
    };
  }

  /** Updates `balance` for a call now, and again when the call ends. */
  private count({ name, args, result }: Call, isBlank: (rank: number) => boolean): void {
    const { balance } = this;
    if (COLLECTIVES.has(name)) {
      balance[1]++;
      const end = (): number => balance[1]--;
      return follow(result, end, end);
    }
    const dest = (args[1] as { dest?: number | null } | undefined)?.dest;
    const sends = name === "send" || name === "ssend" || name === "sendrecv";
    const sent = Number(sends && typeof dest === "number" && !isBlank(dest));
    balance[0] += sent;
    if (sends || name === "recv") {
      follow(result, this.received, (error) => {
        balance[0] -= (error as { code?: string })?.code === "TRUNCATED" ? 1 : sent;
      });
    } else if (name === "irecv") this.meter(result as Request);
    else if (name === "waitAny" || name === "waitSome") {
      const requests = Array.isArray(args[0]) ? [...args[0] as Request[]] : [];
      follow<Indexed | Indexed[]>(result, (got) => {
        for (const message of [got].flat()) this.read(requests[message.index], message);
      }, ignore);
    }
  }

  private readonly received = (message: Message | undefined): void => {
    if (message !== undefined && message.blank !== true) this.balance[0]--;
  };

  /** Makes a request count its message as received when the body first sees it. */
  private meter(request: Request): void {
    const [wait, test] = [request.wait.bind(request), request.test.bind(request)];
    this.unread.add(request);
    request.test = () => this.read(request, test());
    request.wait = () => {
      const promise = wait();
      follow<Message>(promise, (message) => this.read(request, message), ignore);
      return promise;
    };
  }

  private read(request: Request, message: Message | undefined): Message | undefined {
    if (message !== undefined && this.unread.delete(request)) this.received(message);
    return message;
  }
}
