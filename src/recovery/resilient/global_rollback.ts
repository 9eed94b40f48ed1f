/** The communicators of a body under global rollback: real ones, which end with their epoch. */
import { ignore } from "../../collectives/call.ts";
import type { CartesianCommunicator, Communicator } from "../../mpi/comm/communicator.ts";
import type { Message, Request } from "../../mpi/comm/requests.ts";
import { hashInto } from "../../mpi/comm/subgroups.ts";
import { type Call, follow, watched, type Watcher, watcherOf } from "../scope/intercept.ts";
import { gridExtras, type Shape } from "./comm_descriptor.ts";
import type { Epoch } from "./epoch.ts";

/** What stands between a body and the epochs. */
export interface Wiring {
  /** Messages sent, less messages received; and operations that must not span a checkpoint. */
  readonly balance: [number, number];
  open(shape: Shape): Communicator;
  /** Runs `save` for the checkpoint with this number, until one epoch has seen it through. */
  checkpoint(number: number, save: (epoch: Epoch) => Promise<void>): Promise<void>;
}

const COLLECTIVES = [
  ..."barrier bcast reduce allreduce gather allgather".split(" "),
  ..."scatter alltoall reduceScatter scan exscan".split(" "),
];
const COUNTED = new Set(COLLECTIVES);
const NUMBERED = new Set(["dup", "split", "splitBy", "create", "cartesian", "sub", "shrink"]);
const OWN_REPAIRS = "inside resilient, which makes the repairs itself";
const REFUSALS = { rebuild: OWN_REPAIRS, grow: OWN_REPAIRS };

/** What is known of one communicator, window or file. */
interface Tracker extends Watcher {
  shape?: Shape;
}

export class DirectWiring implements Wiring {
  readonly balance: [number, number] = [0, 0];
  /** Requests whose message the body has not yet been given. */
  private readonly unread = new WeakSet<Request>();

  /** `phase` keeps the set-up's communicators apart from the body's. */
  constructor(private readonly epoch: Epoch, private readonly phase: string) {}

  open(shape: Shape): Communicator {
    const { epoch } = this;
    const rankOf = new Map(epoch.ids.map((id, rank) => [id, rank]));
    const ranks = shape.members.flatMap((id) => rankOf.get(id) ?? []);
    const real = epoch.open(`${this.phase} ${shape.name}`, ranks, shape.options);
    return watched(real, this.tracker(shape), gridExtras(shape, real.rank, real.size));
  }

  checkpoint(_: number, save: (epoch: Epoch) => Promise<void>): Promise<void> {
    return save(this.epoch);
  }

  /** Throws for what is tied to an epoch and cannot be made again. */
  shapeOf(item: object): Shape | undefined {
    const tracker = watcherOf(item) as Tracker | undefined;
    if (tracker === undefined || tracker.shape !== undefined) return tracker?.shape;
    throw new TypeError("Windows, files and intercommunicators belong in the body");
  }

  private tracker(shape: Shape | undefined): Tracker {
    const order = new WeakMap<Call, number>();
    const { blanks } = this.epoch;
    // Where there are blanks, ids are ranks.
    const isBlank = (rank: number): boolean => blanks.size > 0 && blanks.has(shape!.members[rank]);
    let calls = 0;
    return {
      shape,
      scope: this.epoch,
      refusals: REFUSALS,
      called: (call) => {
        // Ranks outside the job keep no count, so messages with them have none either.
        if (shape !== undefined) this.count(call, isBlank);
        if (NUMBERED.has(call.name)) order.set(call, ++calls);
        if (call.name === "createGroup" && (call.args[1] as { tag?: unknown })?.tag === undefined) {
          order.set(call, ++calls);
        }
      },
      created: (call, made) => {
        const isOurs = shape !== undefined && made !== null && "dup" in made;
        const child = isOurs
          ? this.derive(shape, call, made as Communicator, order.get(call))
          : undefined;
        return this.tracker(child);
      },
    };
  }

  private derive(parent: Shape, call: Call, made: Communicator, order: number | undefined): Shape {
    const { ids, control } = this.epoch;
    const given = call.name === "dup" ? call.args[0] : call.name === "createGroup" && call.args[1];
    const { tag, ...options } = (given || {}) as { tag?: unknown };
    const { dims, periodic } = made as CartesianCommunicator;
    const members = made.group.translate(Array(made.size).keys(), control.group).map((rank) =>
      ids[rank!]
    );
    const key = order === undefined ? [-1, ...String(tag), ...members] : [order];
    return {
      name: hashInto(parent.name, key),
      members,
      options: { ...parent.options, ...options },
      grid: dims && { dims: [...dims], periodic: [...periodic] },
    };
  }

  private count({ name, args, result }: Call, isBlank: (rank: number) => boolean): void {
    const { balance } = this;
    if (COUNTED.has(name)) {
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
    else if (name === "waitAny") {
      const requests = [...args[0] as Request[]];
      follow<Message & { index: number }>(
        result,
        (got) => this.read(requests[got.index], got),
        ignore,
      );
    }
  }

  private readonly received = (message: Message | undefined): void => {
    if (message !== undefined && message.blank !== true) this.balance[0]--;
  };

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
