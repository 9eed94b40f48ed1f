import type { Actor } from "../../actors/actor.ts";

/** Tells a rank how many spares are waiting. Only an elastic program's ranks are told. */
export interface SparesOrder {
  spares: number;
}

/** What a rank has heard of hosts that come and go. It listens from before the rank starts. */
export class HostNews {
  /** Whether the whole program has been told to stop, and not only this rank's host to leave. */
  isStopping = false;
  spares = 0;
  private readonly leaving = new AbortController();

  constructor(actor: Actor) {
    actor.listeners.add((event) => {
      if (event.type === "order") this.spares = (event.order as SparesOrder).spares ?? this.spares;
      if (event.type !== "leave") return;
      this.isStopping ||= event.isStopping === true;
      this.leaving.abort();
    });
  }

  /** Aborted when this host has been asked to leave, or the program to stop. */
  get signal(): AbortSignal {
    return this.leaving.signal;
  }
}
