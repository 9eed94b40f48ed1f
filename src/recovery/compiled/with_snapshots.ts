/** The body of a resilient program whose state is a module's, and whose checkpoints are its snapshots. */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { Ending, ModuleHost } from "../../wasm/host.ts";
import { type CompiledModule, ModuleRank } from "../../wasm/module_rank.ts";
import { checkVersion, type Snapshot, SNAPSHOT_VERSION } from "../../wasm/snapshot/format.ts";
import type { Keeper } from "../../wasm/snapshot/snapshots.ts";
import { RevokedError } from "../../wire/errors.ts";
import { MAX_SNAPSHOT_BYTES } from "../../wire/limits.ts";
import { INSIDES, type Insides, type Run } from "../resilient/attempt.ts";
import { unwrap } from "../scope/intercept.ts";
import { type FolderState, type Printed, SupervisorLink } from "./supervisor_link.ts";

/** One rank's part of a checkpoint. */
export type RankSnapshot = Snapshot<{ printed: Printed; folder?: FolderState }>;

/** A rank that has no interval yet asks for a snapshot after this long. A shorter program needs none. */
const FIRST_SNAPSHOT_MS = 1000;

/** `host` lacks what goes through the supervisor. */
export async function runWithSnapshots(
  compiled: CompiledModule,
  comm: Communicator,
  run: Run<RankSnapshot>,
  host: (link: SupervisorLink) => ModuleHost,
): Promise<Ending> {
  const { hooks } = Reflect.get(run, INSIDES) as Insides;
  const link = new SupervisorLink(hooks, compiled.hasTicks);
  const rank = await restoredRank(compiled, comm, run, link, host(link));
  unwrap(comm).watcher!.scope.adopt({ revoke: () => rank.abandon(new RevokedError()) });
  hooks.describePlace = () => rank.place();
  const ending = await rank.run();
  if (ending.type !== "died") link.endLines();
  await link.flush();
  return ending;
}

async function restoredRank(
  compiled: CompiledModule,
  comm: Communicator,
  run: Run<RankSnapshot>,
  link: SupervisorLink,
  host: ModuleHost,
): Promise<ModuleRank> {
  const { restored } = run;
  // Nothing else needs it, and it is as large as the module's memory.
  Reflect.set(run, "restored", undefined);
  if (restored !== undefined) checkVersion(restored);
  const own = comm.rank === 0 ? await link.restoreFolder(restored?.outside.folder) : undefined;
  const { session, to } = await comm.bcast(own, { root: 0 });
  link.session = session;
  const saved = to === "start" ? undefined : restored!;
  if (saved !== undefined) link.restorePrinted(saved.outside.printed);
  // The snapshots count the module's messages themselves, so `resilient` need not see them.
  const { real } = unwrap(comm);
  const world = real.createGroup(real.group, { tag: "module", errorScope: "local" });
  return new ModuleRank(compiled, world, host, keeperOf(comm, run, link), saved?.rank);
}

function keeperOf(comm: Communicator, run: Run<RankSnapshot>, link: SupervisorLink): Keeper {
  const { interval, handOver } = Reflect.get(run, INSIDES) as Insides;
  // A snapshot right after a rollback would pass for progress, and hold no new work.
  interval.restart();
  const firstAtMs = performance.now() + (interval.isKnown ? 0 : FIRST_SNAPSHOT_MS);
  return {
    dueInMs: () => Math.max(interval.dueInMs(), firstAtMs - performance.now()),
    leaving: run.signal,
    look: () => link.look(),
    flush: () => link.flush(),
    refusal: (bytes) =>
      bytes > MAX_SNAPSHOT_BYTES
        ? `uses more than ${MAX_SNAPSHOT_BYTES / 2 ** 20} MiB of memory`
        : undefined,
    async save(capture): Promise<void> {
      const folder = comm.rank === 0 ? await link.saveFolder() : undefined;
      const outside = { printed: link.savePrinted(), folder };
      await handOver(
        { version: SNAPSHOT_VERSION, rank: capture(), outside } satisfies RankSnapshot,
      );
    },
  };
}
