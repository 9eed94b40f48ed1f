import type { Actor } from "../../actors/actor.ts";
import type { Place } from "../../collectives/layout.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { MAX_COMMUNICATORS } from "../../wire/limits.ts";
import type { ToActor } from "../../wire/messages.ts";
import type { Disk } from "../io/disk.ts";
import { quietly } from "../promises.ts";
import type { RankTable } from "./rank_table.ts";

/** What a rank needs from the thread, or the simulator, that it runs in. */
export interface RankIo {
  later(ms: number, callback: () => void): void;
  /** Ends this rank at once. */
  die(reason: string): void;
  /** Ends the program. */
  abort(exitCode: number): void;
  /** Sends a request to the supervisor. The answer arrives as an event of the type `order`. */
  supervisorRequest(id: number, supervisorRequest: unknown): void;
  /**
   * Has the node serve a window, or stop if `array` is undefined. This method is absent if the rank
   * and its node share no memory.
   */
  expose?(context: number, array: TypedArray | undefined): Promise<void>;
  disk: Disk;
  /** Tells the simulator that the program has polled, so that it can detect a busy loop. */
  polled?(): void;
  /** The program is starting a call. The simulator returns true if it has killed the rank. */
  step?(call: string): boolean;
}

const MAX_MISUSES = 1000;

/** A rejected promise that reports when it is awaited or given a handler. */
class Misuse extends Promise<never> {
  static override [Symbol.species] = Promise;
  onSeen?: () => void;

  override then<A, B>(
    resolved?: ((value: never) => A | PromiseLike<A>) | null,
    rejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.onSeen?.();
    return super.then(resolved, rejected);
  }
}

/** What all the communicators of one rank share. */
export class RankState {
  /** The ranks that died before they returned, in order of discovery. */
  readonly dead: ActorId[] = [];
  /** The deaths that the program has been told of. */
  readonly told = new Set<ActorId>();
  /** Called after every event from the node, once `dead` is up to date. */
  readonly listeners = new Set<(event: ToActor) => void>();
  /** The errors of calls with wrong arguments whose promises nobody has awaited. */
  readonly unseenMisuses = new Set<unknown>();
  hasReturned = false;
  lastRequestId = 0;
  /** How many communicators, windows and files are open. */
  openComms = 0;
  /** The live ranks outside the world that this one shares a communicator with. */
  private readonly others = new Map<NodeId, Set<ActorId>>();
  private readonly deadSet = new Set<ActorId>();

  constructor(readonly actor: Actor, readonly world: RankTable, readonly io: RankIo) {
    if (actor.knowsOfDeaths) this.recordKnownDeaths(world.actors);
    actor.listeners.add((event) => {
      const ended = event.type === "died" ? [event.actor] : [];
      if (event.type === "nodeDied") {
        ended.push(...world.actorsOn(event.node), ...this.others.get(event.node) ?? []);
      }
      for (const other of ended) if (!actor.returned.has(other)) this.recordDeath(other);
      this.notify(event);
    });
  }

  /**
   * Registers ranks that may be outside the world, so that their deaths are noticed, and returns
   * their table. Some may be dead already.
   */
  addRanks(actors: readonly ActorId[], places: readonly Place[]): RankTable {
    for (const place of places) this.world.topology.set(place.node, place);
    for (const other of actors) {
      if (this.world.rankOf(other) !== undefined) continue;
      const node = nodeOf(other);
      this.others.set(node, (this.others.get(node) ?? new Set<ActorId>()).add(other));
    }
    this.recordKnownDeaths(actors);
    return this.world.with(actors);
  }

  /**
   * Records a death that an agreement has decided, even if no notice of it has arrived. If the dead
   * rank is this one, it has been expelled.
   */
  markDead(other: ActorId): void {
    if (other === this.actor.id) return this.actor.learn({ type: "expelled" });
    if (!this.recordDeath(other)) return;
    const event = { type: "died", actor: other } as const;
    if (this.actor.isGone(other)) this.notify(event);
    else this.actor.learn(event);
  }

  /**
   * Throws if no more communicators may be opened. `shrink` and `rebuild` skip this check, so that
   * recovery cannot fail for it.
   */
  checkCommLimit(): void {
    if (this.openComms < MAX_COMMUNICATORS) return;
    throw new RangeError(
      `Cannot create another communicator: this rank has ${this.openComms}. Call free() on some first`,
    );
  }

  /** Takes in whatever has arrived, for a program that polls. */
  poll(): void {
    this.actor.endpoint.poll();
    this.io.polled?.();
  }

  /**
   * Returns a promise that rejects with the error of a call that had wrong arguments. If the
   * program never awaits it, the rank throws the error when it returns, so that the mistake is not
   * lost.
   */
  misuse(error: unknown): Promise<never> {
    const promise = new Misuse((_, reject) => reject(error));
    quietly(promise);
    if (this.unseenMisuses.size < MAX_MISUSES) this.unseenMisuses.add(error);
    promise.onSeen = () => this.unseenMisuses.delete(error);
    return promise;
  }

  /** Runs `call`, and turns the error that it throws for a wrong argument into a `misuse`. */
  checked<R>(call: () => Promise<R>): Promise<R> {
    try {
      return quietly(call());
    } catch (error) {
      return this.misuse(error);
    }
  }

  private recordKnownDeaths(actors: readonly ActorId[]): void {
    const { actor } = this;
    for (const other of actors) {
      if (actor.isGone(other) && !actor.returned.has(other)) this.recordDeath(other);
    }
  }

  private recordDeath(other: ActorId): boolean {
    this.others.get(nodeOf(other))?.delete(other);
    if (this.deadSet.has(other)) return false;
    this.deadSet.add(other);
    this.dead.push(other);
    return true;
  }

  private notify(event: ToActor): void {
    for (const listener of [...this.listeners]) listener(event);
  }
}
