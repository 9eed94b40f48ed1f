import { fold } from "../../collectives/bracketing.ts";
import type { Place } from "../../collectives/layout.ts";
import type { Operator } from "../../collectives/operators.ts";
import type { Communicator, RootOptions } from "../../mpi/comm/communicator.ts";
import type { Group } from "../../mpi/comm/group.ts";
import { checkKeys } from "../../mpi/options.ts";
import { quietly } from "../../mpi/promises.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { show } from "../../wire/errors.ts";
import { fill, LoggedMessages } from "./logged_point_to_point.ts";
import { COLLECTIVE_TAG } from "./sender_log.ts";

type Op = Operator<unknown>;

/**
 * A communicator whose calls wait through repairs. Under local rollback, a collective that gives
 * all ranks one result is logged as that result, and the others are made of those or of messages.
 */
export class LoggedCommunicator extends LoggedMessages {
  readonly isRevoked = false;

  get group(): Group {
    return this.#real.group;
  }

  placeOf(rank: number): Place {
    return this.#real.placeOf(rank);
  }

  getFailed(): number[] {
    const { blanks } = this.parts.line.lastEpoch;
    return [...blanks].map((rank) => this.shape.members.indexOf(rank)).filter((rank) => rank >= 0);
  }

  abort(exitCode?: number): Promise<never> {
    return this.#real.abort(exitCode);
  }

  free(): void {}

  [Symbol.dispose](): void {}

  barrier(): Promise<void> {
    return this.parts.series.call((comm) => comm.barrier());
  }

  bcast(data: unknown, options?: RootOptions): Promise<unknown> {
    return this.parts.series.call((comm) => comm.bcast(data, options));
  }

  allgather(data: unknown): Promise<unknown[]> {
    return this.parts.series.call((comm) => comm.allgather(data));
  }

  allreduce(data: unknown, op: Op, options: { into?: TypedArray } = {}): Promise<unknown> {
    checkKeys("allreduce", options, ["into"]);
    // A try that fails must leave `data` as it was, and `into` may be `data`.
    const reducing = this.parts.series.call((comm) => comm.allreduce(data, op));
    return options.into ? quietly(reducing.then((sum) => fill(options.into, sum))) : reducing;
  }

  agree(flag: number | boolean): Promise<number | boolean> {
    const bits = this.allreduce(Uint32Array.of(Number(flag)), "and") as Promise<Uint32Array>;
    return quietly(bits.then(([all]) => typeof flag === "boolean" ? all === 1 : all));
  }

  reduce(data: unknown, op: Op, options: RootOptions = {}): Promise<unknown> {
    const root = this.#root("reduce", options);
    return this.#either(
      (comm) => comm.reduce(data, op, options),
      () => this.allreduce(data, op).then((sum) => this.rank === root ? sum : undefined),
    );
  }

  gather(data: unknown, options: RootOptions = {}): Promise<unknown> {
    const root = this.#root("gather", options);
    return this.#either((comm) => comm.gather(data, options), async () => {
      const sending = this.put(data, root, COLLECTIVE_TAG);
      return (await Promise.all([this.rank === root ? this.#fromAll() : undefined, sending]))[0];
    });
  }

  scatter(parts: unknown[] | undefined, options: RootOptions = {}): Promise<unknown> {
    const root = this.#root("scatter", options);
    return this.#either((comm) => comm.scatter(parts, options), async () => {
      const sending = this.rank === root && this.#toAll("scatter", parts);
      return (await Promise.all([this.take(root, COLLECTIVE_TAG), sending]))[0];
    });
  }

  alltoall(parts: unknown[]): Promise<unknown[]> {
    return this.#either(
      (comm) => comm.alltoall(parts),
      async () => (await Promise.all([this.#toAll("alltoall", parts), this.#fromAll()]))[1],
    );
  }

  reduceScatter(parts: unknown[], op: Op): Promise<unknown> {
    return this.#either(
      (comm) => comm.reduceScatter(parts, op),
      async () => fold(await this.alltoall(parts), op),
    );
  }

  scan(data: unknown, op: Op): Promise<unknown> {
    return this.#either((comm) => comm.scan(data, op), () => this.#prefix(data, op, this.rank + 1));
  }

  exscan(data: unknown, op: Op): Promise<unknown> {
    return this.#either((comm) => comm.exscan(data, op), () => this.#prefix(data, op, this.rank));
  }

  get #real(): Communicator {
    return this.parts.series.commIn(this.parts.line.lastEpoch);
  }

  #either<T>(plain: (comm: Communicator) => Promise<T>, logged: () => Promise<T>): Promise<T> {
    return this.parts.line.replays ? quietly(logged()) : this.parts.series.call(plain);
  }

  #root(call: string, options: RootOptions): number {
    checkKeys(call, options, ["root"]);
    this.peer(options.root ?? 0);
    return options.root ?? 0;
  }

  #toAll(call: string, parts: unknown): Promise<unknown> {
    if (!Array.isArray(parts) || parts.length !== this.size) {
      throw new TypeError(
        `${call} needs ${this.size} parts, one for each rank, not ${show(parts)}`,
      );
    }
    return Promise.all([...parts].map((part, dest) => this.put(part, dest, COLLECTIVE_TAG)));
  }

  #fromAll(): Promise<unknown[]> {
    return Promise.all(this.shape.members.map((_, source) => this.take(source, COLLECTIVE_TAG)));
  }

  async #prefix(data: unknown, op: Op, count: number): Promise<unknown> {
    const values = await this.allgather(data);
    return count === 0 ? undefined : fold(values.slice(0, count), op);
  }
}

const REFUSED = {
  "make communicators in setup": "dup split splitBy create cartesian",
  'make communicators in setup. Try blocks need rollback "global"': "createGroup",
  'it needs rollback "global"': "createWindow openFile spawn openPort closePort accept connect",
  "resilient makes the repairs itself": "revoke shrink validate rebuild grow ackFailed",
};
for (const [reason, names] of Object.entries(REFUSED)) {
  for (const name of names.split(" ")) {
    Reflect.set(LoggedCommunicator.prototype, name, () => {
      throw new TypeError(`Cannot call ${name}() in a body that outlasts repairs: ${reason}`);
    });
  }
}
