import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { SkeinError } from "../../wire/errors.ts";
import { ranksIn } from "../scope/failure_scope.ts";
import { type Policy, unrecoverable } from "./options.ts";

/**
 * Owns the communicator on which the ranks vote, and repairs it after a failure. The user's code
 * never sees it. Each kind of repair is an agreement, so all survivors end with the same ranks,
 * even through further deaths. The old communicator is freed only once the new one exists.
 */
export class Repairer {
  blanks: ReadonlySet<number> = new Set();

  /** `ids` has the id of each rank. A replacement learns them from the first epoch's reports. */
  constructor(
    public comm: Communicator,
    public ids: number[] | undefined,
    private readonly policy: Policy,
  ) {
    // `validate` fails on a revoked communicator, so use a communicator that no death revokes.
    if (policy.repair === "blank") {
      this.comm = comm.createGroup(comm.group, { errorScope: "local" });
    }
  }

  /** Repairs as the policy says. With `mustShrink`, lost ranks are not replaced. Collective. */
  async repair(mustShrink = false): Promise<void> {
    const { repair, sparesOnly, orShrink } = this.policy;
    if (repair === "blank") return void (this.blanks = new Set(await this.comm.validate()));
    if (this.policy.elastic) return await this.resize();
    if (repair !== "replace" || mustShrink) return await this.shrink();
    try {
      this.adopt(await this.comm.rebuild({ sparesOnly }));
    } catch (error) {
      const { code, message } = error as SkeinError;
      if (code !== "SPAWN_FAILED") throw error;
      if (!orShrink) throw unrecoverable(`no replacement can be had. ${message}`);
      await this.shrink();
    }
  }

  /** Drops the lost ranks, and takes in the spares. All survivors succeed or fail in that alike. */
  private async resize(): Promise<void> {
    await this.shrink();
    try {
      this.adopt(await this.comm.grow());
    } catch (error) {
      // The next epoch finds any death that has interfered.
      const { code } = error as SkeinError;
      if (!["PROC_FAILED", "REVOKED", "COLLECTIVE_FAILED", "SPAWN_FAILED"].includes(code)) {
        throw error;
      }
    }
  }

  private async shrink(): Promise<void> {
    const { comm, ids } = this;
    const next = await comm.shrink();
    this.ids = ids && ranksIn(comm, next).map((rank) => ids[rank]);
    this.adopt(next);
  }

  private adopt(next: Communicator): void {
    this.comm.free();
    this.comm = next;
  }
}
