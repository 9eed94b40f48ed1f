import type { PortOptions, SpawnOptions } from "../dynamic/options.ts";
import { type GroupPair, grow, rendezvous, spawn } from "../dynamic/spawn_connect.ts";
import { ask } from "../dynamic/supervisor_requests.ts";
import { quietly } from "../promises.ts";
import { FailureCalls } from "./failure_calls.ts";
import { GenericIntercommunicator } from "./generic_intercommunicator.ts";

/** A communicator's calls that start new ranks or reach other programs. */
export abstract class DynamicCalls<Comm extends { free(): void }> extends FailureCalls<Comm> {
  /**
   * Makes a communicator of these ranks followed by the spares that are waiting. A spare runs the
   * program from its start, with that communicator as its world. Collective.
   *
   * @param options `max` is the most spares to add. Default: all.
   * @throws The errors of a collective, or `RangeError` if this communicator has blanks or spans
   *   two programs.
   */
  grow(options: { max?: number } = {}): Promise<Comm> {
    return quietly(grow(this.collectives, options).then((state) => this.wrap(state)));
  }

  /**
   * Starts a module's default export on new ranks, which have a world of their own and find these
   * in `context.parent`. Collective, with the same arguments and the same outcome on all ranks.
   *
   * ```ts
   * const helpers = await world.spawn(new URL("./helper.ts", import.meta.url), { ranks: 2 });
   * ```
   *
   * @param module A URL or a path on the supervisor's host.
   * @param options How many `ranks` to start, and their `args`.
   * @throws As `grow`, or the code `SPAWN_FAILED` if the ranks cannot be started.
   */
  spawn(module: string | URL, options: SpawnOptions): Promise<GenericIntercommunicator<Comm>> {
    return this.#between(spawn(this.collectives, module, options));
  }

  /**
   * Opens a port, and resolves to the name by which ranks of this program or another can `connect`.
   * Keep the name secret: whoever has it can join the program's network. Local.
   *
   * @throws {NoQuorumError} If a node is unreachable.
   */
  openPort(): Promise<string> {
    return quietly(ask(this.state.caller, { type: "openPort" }));
  }

  /**
   * Closes a port of this program, so that the calls which wait at it raise. A port also closes
   * when the rank that opened it ends.
   *
   * @param port What `openPort` returned.
   * @throws As `openPort`.
   */
  closePort(port: string): Promise<void> {
    return quietly(ask(this.state.caller, { type: "closePort", port: String(port) }));
  }

  /**
   * Waits for one `connect` to the root's port. Collective, with one outcome on all ranks.
   *
   * @param port What `openPort` returned. Only the root's counts.
   * @param options The `root`, and how long to wait.
   * @throws As `grow`, or the code `CONNECT_FAILED` on a timeout or if the other side fails.
   */
  accept(
    port: string | undefined,
    options: PortOptions = {},
  ): Promise<GenericIntercommunicator<Comm>> {
    return this.#between(rendezvous(this.collectives, "accept", port, options));
  }

  /**
   * Waits for an `accept` at the root's port. Collective, with one outcome on all ranks.
   *
   * @param port What `openPort` returned in the accepting program. Only the root's counts.
   * @param options The `root`, and how long to wait.
   * @throws As `accept`.
   */
  connect(
    port: string | undefined,
    options: PortOptions = {},
  ): Promise<GenericIntercommunicator<Comm>> {
    return this.#between(rendezvous(this.collectives, "connect", port, options));
  }

  #between(pending: Promise<GroupPair>): Promise<GenericIntercommunicator<Comm>> {
    return quietly(
      pending.then((groups) => new GenericIntercommunicator(groups, (state) => this.wrap(state))),
    );
  }
}
