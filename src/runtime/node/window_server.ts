import type { Membership } from "../../ft/membership.ts";
import { RmaTarget } from "../../mpi/rma/target.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import type { Frame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";

/** Serves the windows of a node's ranks, whatever those are doing. A pure state machine. */
export class WindowServer {
  private readonly exposures = new Map<ActorId, Map<number, RmaTarget>>();

  constructor(
    private readonly membership: Membership,
    private readonly send: (frame: Frame) => void,
  ) {}

  /** Without an array, it ends the service. */
  expose(actor: ActorId, context: number, array: TypedArray | undefined): void {
    const own = this.exposures.get(actor) ?? new Map<number, RmaTarget>();
    this.exposures.set(actor, own);
    if (!this.membership.revoked.has(context)) own.get(context)?.close();
    if (array === undefined) own.delete(context);
    else own.set(context, new RmaTarget(array, this.send, this.endOf));
  }

  serve(access: Frame): void {
    const exposure = this.exposures.get(access.stamp)?.get(access.context);
    if (this.membership.revoked.has(access.context)) return;
    // The rank may serve the window itself, or have freed it.
    if (exposure === undefined) this.send({ ...access, dst: access.stamp });
    else exposure.serve(access);
  }

  forget(actor: ActorId): void {
    this.exposures.delete(actor);
  }

  /** Call after the membership has changed. */
  review(): void {
    for (const own of this.exposures.values()) {
      for (const exposure of own.values()) exposure.review();
    }
  }

  private readonly endOf = (actor: ActorId): "died" | "returned" | undefined =>
    !this.membership.hasEnded(actor)
      ? undefined
      : this.membership.returned.has(actor)
      ? "returned"
      : "died";
}
