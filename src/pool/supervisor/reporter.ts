import {
  guarded,
  isOutputFull,
  notify,
  type Output,
  printable,
  STANDARD_OUTPUT,
} from "../../runtime/process/stdio.ts";
import { tagged } from "../../runtime/threads/output_capture.ts";
import type { PrintedLines } from "../node/messages.ts";
import { withoutStack } from "../results/job_rows.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { formatInvite, type Invite } from "../../transport/invite.ts";
import { counted, describeStatus, Display } from "./progress_display.ts";
import type { SupervisorSettings } from "./settings.ts";
import { writeInviteFile } from "../../runtime/storage/invite_file.ts";
import type { MembershipEvent } from "../api.ts";
import type { FailedTask, Progress } from "../protocol.ts";
import type { PoolStatus } from "../status.ts";
import { type Study, unitOf } from "../study/study.ts";

const SHOWN_FAILURES = 10;
const NO_WORKERS_MS = 1500;
const REMEMBERED_EVENTS = 200;

/** What a pool's supervisor tells its user: notices, the progress line and the invite file. */
export class Reporter {
  readonly output: Output;
  onMembership: ((event: MembershipEvent) => void) | undefined;
  private seenWarnings = new Set<string>();
  private seenEvents: Set<string> | undefined;
  private readonly display: Display | undefined;
  private noWorkersSinceMs: number | undefined;
  private hasSaidNoWorkers = false;
  private isDroppingOutput = false;
  private latest: PoolStatus | undefined;
  private written: string | undefined;

  constructor(private readonly settings: SupervisorSettings, private readonly hostId: string) {
    this.display = settings.progress ? new Display() : undefined;
    this.output = settings.output ?? this.display ?? STANDARD_OUTPUT;
  }

  /** Where to print what may have come from another host. */
  get results(): Output {
    return this.settings.starter?.ships === false ? this.output : guarded(this.output);
  }

  /** Shows what a task has printed on another host. */
  printed({ host, stream, lines }: PrintedLines): void {
    if (!isOutputFull()) {
      this.isDroppingOutput = false;
      if (lines.at(-1) === 10) this.results[stream](tagged(lines, `[${printable(host)}] `));
    } else if (!this.isDroppingOutput) {
      this.isDroppingOutput = true;
      this.say("what other hosts print is dropped, until the reader of this output has caught up");
    }
  }

  say(line: string): void {
    // A host whose output is shown elsewhere says which host it is.
    notify(this.output, this.settings.output ? `${this.settings.name}: ${line}` : line);
  }

  progress(progress: Progress): void {
    this.display?.update(progress);
    this.settings.onProgress?.(progress);
    const nowMs = performance.now();
    const isSetAside = this.latest?.hosts.find(({ id }) => id === this.hostId)?.setAside;
    const hasNoWorkers = progress.workers === 0 &&
      (isSetAside || this.settings.workers.every((count) => count === 0)) &&
      this.settings.missesWorkers;
    this.noWorkersSinceMs = hasNoWorkers ? this.noWorkersSinceMs ?? nowMs : undefined;
    const shouldSay = nowMs - (this.noWorkersSinceMs ?? nowMs) > NO_WORKERS_MS;
    if (shouldSay && !this.hasSaidNoWorkers) {
      this.say("there are no workers; waiting for one to join");
    }
    this.hasSaidNoWorkers = shouldSay;
  }

  /**
   * Prints the warnings, joins and losses that are new in a status. A joiner skips the joins and
   * losses from before it joined.
   */
  status(status: PoolStatus): void {
    const { events } = this.latest = status;
    const { starter, progress, output } = this.settings;
    const seen = this.seenEvents ?? (starter && new Set<string>());
    const keyed = new Map(events.map((event) => [JSON.stringify(event), event]));
    this.seenEvents = new Set([...[...seen ?? []].slice(-REMEMBERED_EVENTS), ...keyed.keys()]);
    for (const [key, { type, host, hostId }] of keyed) {
      if (type === "master" || seen === undefined || seen.has(key)) continue;
      if (progress && hostId !== this.hostId) {
        this.say(`${host} ${type === "lost" ? "was lost" : type}`);
      }
      this.onMembership?.({ type, host });
      // A host may join and go between two reports of progress, which then never show its workers.
      if (type === "joined") [this.noWorkersSinceMs, this.hasSaidNoWorkers] = [undefined, false];
    }
    // The starter shows a launched host's lines, and has the warnings itself.
    for (const { text, hostId } of output ? [] : status.warnings ?? []) {
      if (!this.seenWarnings.has(text)) {
        this.sayLines(`warning${hostId === this.hostId ? " about this host" : ""}: ${text}`);
      }
    }
    this.seenWarnings = new Set(status.warnings?.map(({ text }) => text));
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

  close(failed: FailedTask[] = [], study?: Study): void {
    this.display?.close();
    if (failed.length === 0) return;
    const [{ index, message }, ...others] = failed;
    const unit = unitOf(study);
    const warning = `warning: the result leaves out ${counted(failed.length, unit)} that failed`;
    this.sayLines(`${warning}. ${study ? "Row" : "Task"} ${index}: ${message}`);
    if (others.length === 0) return;
    const listed = others.slice(0, SHOWN_FAILURES).map(({ index }) => index).join(", ");
    this.say(`the other failed ${unit}s: ${listed}${others.length > SHOWN_FAILURES ? ", …" : ""}`);
  }

  /** Says a message of several lines, without the frames of a stack. */
  private sayLines(text: string): void {
    withoutStack(text).split("\n").forEach((line, at) => this.say(at > 0 ? `  ${line}` : line));
  }
}
