import { notify, type Output, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { shellWord } from "../../runtime/process/supervision.ts";
import { formatInvite, type Invite } from "../../transport/invite.ts";
import { counted, describeStatus, Display } from "./progress_display.ts";
import type { SupervisorSettings } from "./settings.ts";
import { writeInviteFile } from "../../runtime/storage/invite_file.ts";
import type { MembershipEvent } from "../api.ts";
import type { FailedTask, Progress } from "../protocol.ts";
import type { PoolStatus } from "../status.ts";

const NO_WORKERS_MS = 1500;
const REMEMBERED_EVENTS = 200;

/** What a pool's supervisor tells its user: notices, the progress line and the invite file. */
export class Reporter {
  readonly output: Output;
  onMembership: ((event: MembershipEvent) => void) | undefined;
  private seenEvents: Set<string> | undefined;
  private readonly display: Display | undefined;
  private noWorkersSinceMs: number | undefined;
  private hasSaidNoWorkers = false;
  private latest: PoolStatus | undefined;
  private written: string | undefined;

  constructor(private readonly settings: SupervisorSettings) {
    this.display = settings.progress ? new Display() : undefined;
    this.output = settings.output ?? this.display ?? STANDARD_OUTPUT;
  }

  say(line: string): void {
    // A host whose output is shown elsewhere says which host it is.
    notify(this.output, this.settings.output ? `${this.settings.name}: ${line}` : line);
  }

  progress(progress: Progress): void {
    this.display?.update(progress);
    this.settings.onProgress?.(progress);
    const nowMs = performance.now();
    const hasNoWorkers = progress.workers === 0 &&
      this.settings.workers.every((count) => count === 0) && !this.settings.starter?.spec.isOpen;
    this.noWorkersSinceMs = hasNoWorkers ? this.noWorkersSinceMs ?? nowMs : undefined;
    const shouldSay = nowMs - (this.noWorkersSinceMs ?? nowMs) > NO_WORKERS_MS;
    if (shouldSay && !this.hasSaidNoWorkers) {
      this.say("there are no workers; waiting for one to join");
    }
    this.hasSaidNoWorkers = shouldSay;
  }

  /**
   * Prints the joins and losses that are new in a status. A joiner skips those from before it
   * joined.
   */
  status(status: PoolStatus): void {
    const { events } = this.latest = status;
    const { starter, name, progress } = this.settings;
    const seen = this.seenEvents ?? (starter && new Set<string>());
    const keyed = new Map(events.map((event) => [JSON.stringify(event), event]));
    this.seenEvents = new Set([...[...seen ?? []].slice(-REMEMBERED_EVENTS), ...keyed.keys()]);
    for (const [key, { type, host }] of keyed) {
      if (type === "master" || seen === undefined || seen.has(key)) continue;
      if (progress && host !== name) this.say(`${host} ${type === "lost" ? "was lost" : type}`);
      this.onMembership?.({ type, host });
    }
  }

  sayStatus(): void {
    const lines = this.latest ? describeStatus(this.latest) : ["no master has been heard from yet"];
    for (const line of lines) this.say(line);
  }

  /** Throws if the file cannot be written the first time. Later, the last invite is left as it is. */
  invite(invite: Invite): void {
    const { inviteFile } = this.settings;
    const [text, isFirst] = [formatInvite(invite), this.written === undefined];
    if (inviteFile === undefined || text === this.written) return;
    this.written = text;
    try {
      writeInviteFile(inviteFile, invite);
    } catch (error) {
      if (isFirst) throw error;
    }
    if (isFirst) {
      this.say(`others can join with: skein join --invite-file ${shellWord(inviteFile)}`);
    }
  }

  close(failed: FailedTask[] = []): void {
    this.display?.close();
    if (failed.length === 0) return;
    const [{ index, message }] = failed;
    const warning = `warning: the result leaves out ${counted(failed.length, "task")} that failed`;
    this.say(`${warning}. Task ${index}: ${message.split("\n")[0]}`);
  }
}
