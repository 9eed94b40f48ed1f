import type { Membership } from "../../ft/membership.ts";
import { RmaTarget } from "../../mpi/rma/target.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import type { Frame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";

/**
 * Serves RMA accesses to the windows of a node's ranks, even while they compute. A pure state
 * machine.
 */
export class WindowServer {
  private readonly targets = new Map<ActorId, Map<number, RmaTarget>>();

  constructor(
    private readonly membership: Membership,
    private readonly send: (frame: Frame) => void,
  ) {}

  /** Starts to serve a rank's window, or stops if there is no array. */
  expose(actor: ActorId, context: number, array: TypedArray | undefined): void {
    const own = this.targets.get(actor) ?? new Map<number, RmaTarget>();
    this.targets.set(actor, own);
    if (!this.membership.revoked.has(context)) own.get(context)?.close();
    if (array === undefined) own.delete(context);
    else own.set(context, new RmaTarget(array, this.send, this.endOf));
  }

  serve(access: Frame): void {
    const target = this.targets.get(access.stamp)?.get(access.context);
    if (this.membership.revoked.has(access.context)) return;
    // This thread does not hold the window, so forward the access to its rank, which either serves
    // the window itself or has freed it.
    if (target === undefined) this.send({ ...access, dst: access.stamp });
    else target.serve(access);
  }

  forget(actor: ActorId): void {
    this.targets.delete(actor);
  }

  /** Call after the membership has changed. */
  review(): void {
    for (const own of this.targets.values()) {
      for (const target of own.values()) target.review();
    }
  }

  private readonly endOf = (actor: ActorId): "died" | "returned" | undefined =>
    !this.membership.hasEnded(actor)
      ? undefined
      : this.membership.returned.has(actor)
      ? "returned"
      : "died";
}
