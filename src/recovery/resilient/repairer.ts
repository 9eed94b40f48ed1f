import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { SkeinError } from "../../wire/errors.ts";
import { ranksIn } from "../scope/failure_scope.ts";
import { unrecoverable } from "./history.ts";
import type { Policy } from "./options.ts";

/** The communicator on which the ranks agree and repair. No body ever sees it. */
export class Repairer {
  blanks: ReadonlySet<number> = new Set();

  /** `ids` has one for each rank. A replacement is told them later. */
  constructor(
    public comm: Communicator,
    public ids: number[] | undefined,
    private readonly policy: Policy,
  ) {
    // `validate` needs one that no death revokes.
    if (policy.repair === "blank") {
      this.comm = comm.createGroup(comm.group, { errorScope: "local" });
    }
  }

  async repair(mustShrink = false): Promise<void> {
    const { repair, sparesOnly, orShrink } = this.policy;
    if (repair === "blank") return void (this.blanks = new Set(await this.comm.validate()));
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
