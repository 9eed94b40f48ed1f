/** What a node does with the processes of its workers' tasks: it kills, inspects and measures them. */
import { signalProcess } from "../../runtime/process/launcher.ts";
import type { ActorId } from "../../wire/ids.ts";
import { inspect } from "../children/inspection.ts";
import { watchMemory } from "../children/memory_watch.ts";
import { HAS_PROCESS_TABLE } from "../children/process_table.ts";
import { Reaper } from "../children/reaper.ts";
import type { ActorReport, Inspection } from "../protocol.ts";
import { type Lent, overLimit, roomOfTask } from "../resources/fit.ts";
import type { LiveMember } from "./live_member.ts";

export class TaskProcesses extends Reaper {
  inspect(worker: ActorId, question: ActorReport & { type: "inspect" }): Promise<Inspection> {
    return inspect(this.groupsOf(worker).map(({ group }) => group), question);
  }

  terminate(worker: ActorId): void {
    for (const { group } of this.groupsOf(worker)) signalProcess(group, "SIGTERM");
  }

  /** From now on, fails every try that goes beyond its memory, if the job's tasks have a limit here. */
  limitMemory(live: LiveMember, lent: Lent, notice: (text: string) => void): void {
    const { manifest: { spec }, member: { actors }, actorHost, node } = live;
    const limitBytes = roomOfTask(spec, lent).memoryBytes;
    if (limitBytes === 0 || lent.workers === 0) return;
    if (!HAS_PROCESS_TABLE) {
      return notice(
        "warning: the memory of tasks is measured only on Linux, so it has no limit here",
      );
    }
    const rootsOf = (worker: ActorId): [ActorId, number[]] => {
      const own = actorHost.pidOf?.(worker);
      return [worker, [...own ? [own] : [], ...this.groupsOf(worker).map(({ group }) => group)]];
    };
    watchMemory(limitBytes, () => actors.workerIds.map(rootsOf), (worker, pids) => {
      const groups = this.groupsOf(worker);
      node.act(() => actors.blameMemory(worker, groups.at(-1)?.serial, overLimit(spec, lent)));
      // A whole group dies at once, so that no shell in it goes on after its child's death.
      for (const { group } of groups) signalProcess(group, "SIGKILL", true);
      for (const pid of pids) signalProcess(pid);
    });
  }
}
