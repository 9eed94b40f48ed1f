import { counted } from "../../pool/supervisor/progress_display.ts";
import type { ChunkFolder } from "../../runtime/contents/chunk_folder.ts";
import { messageOf } from "../../wire/errors.ts";
import type { Replica } from "../state/replica.ts";

/** The same warning is given at most this often. */
const REPEAT_MS = 60_000;
/** Some of an invite's addresses are always out of date, so the first failures say nothing. */
const QUIET_MS = 3000;

/** The log of a cluster's host: a line when it joins, when others come and go, and for each job. */
export class HostNews {
  private readonly startedAtMs = performance.now();
  private hosts = new Map<string, string>();
  private unfinished = new Map<string, string>();
  private warning = { text: "", atMs: -Infinity };

  constructor(
    private readonly replica: Pick<Replica<unknown>, "hosts" | "jobs" | "attempts">,
    private readonly disk: Pick<ChunkFolder, "isWriting">,
    private readonly say: (line: string) => void,
    private hasJoined: boolean,
  ) {}

  update(): void {
    const { say, replica: { jobs, hosts: { live, own } } } = this;
    const hosts = new Map(live.filter((host) => host !== own).map(({ id, name }) => [id, name]));
    if (!this.hasJoined && hosts.size > 0) {
      this.hasJoined = true;
      say(
        `joined a cluster of ${counted(live.length, "host")} with ${
          counted(own.workers, "worker")
        }`,
      );
    } else {
      for (const [id, name] of hosts) if (!this.hosts.has(id)) say(`${name} joined`);
      for (const [id, name] of this.hosts) if (!hosts.has(id)) say(`${name} is gone`);
      if (hosts.size === 0 && this.hosts.size > 0) {
        say("this host is alone, and keeps looking for others");
      }
    }
    this.hosts = hosts;
    const unfinished = new Map(jobs.unfinished.map(({ submission: { id, name } }) => [id, name]));
    for (const [id, name] of unfinished) {
      if (!this.unfinished.has(id)) say(`${name} (${id}) has come`);
    }
    for (const [id, name] of this.unfinished) {
      if (unfinished.has(id)) continue;
      // The line also says that this host has stopped the job's processes and writes no more for it.
      if (this.isBusyWith(id)) unfinished.set(id, name);
      else say(`${name} (${id}) has ended: ${jobs.get(id)?.ending?.type ?? "long ago"}`);
    }
    this.unfinished = unfinished;
  }

  /** Returns the text. */
  warn(text: string): string {
    const atMs = performance.now();
    if (text === this.warning.text && atMs < this.warning.atMs + REPEAT_MS) return text;
    this.warning = { text, atMs };
    this.say(`warning: ${text}`);
    return text;
  }

  /** Most dials go to hosts that are gone. Only a host that has found nobody says why. */
  dialFailed(error: unknown): void {
    if (this.hosts.size > 0) return;
    const causes = (error instanceof AggregateError ? error.errors : [error]).map(messageOf);
    const refusal = causes.find((cause) => /invite|version of Skein/.test(cause));
    if (refusal !== undefined) this.warn(`${refusal}. This host keeps trying`);
    else if (!this.hasJoined && performance.now() > this.startedAtMs + QUIET_MS) {
      this.warn("no other host of the cluster answers. This host keeps trying");
    }
  }

  private isBusyWith(id: string): boolean {
    const { disk, replica: { jobs, attempts } } = this;
    const hashes = jobs.get(id)?.ending?.result?.hashes ?? [];
    return attempts.isAtWork(id) || hashes.some((hash) => disk.isWriting(hash));
  }
}
