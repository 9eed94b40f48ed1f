/**
 * The hosts that a pool's starter launches itself, over ssh or srun. One that is lost is launched
 * again until the job ends, unless it has said that it cannot run the job.
 */
import { setTimeout } from "node:timers/promises";
import type { HostEntry } from "../../runtime/hosts/hostfile.ts";
import {
  addressSeenBy,
  RemoteHosts,
  type RemoteSettings,
} from "../../runtime/hosts/remote_hosts.ts";
import type { RemoteHost } from "../../runtime/hosts/remote_host.ts";
import { notify, type Output } from "../../runtime/process/stdio.ts";
import { formatInvite, type Invite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";

export interface LaunchedSettings extends RemoteSettings {
  /** The hosts to launch, which do not include this one. */
  entries: HostEntry[];
  /** How many nodes each host runs. */
  nodes: number;
  /** The starter's Python, which a host uses if it has that too and names no other. */
  python: string;
}

const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 30_000;

export class LaunchedHosts {
  private readonly hosts: RemoteHosts;
  private readonly invited = Promise.withResolvers<() => Invite>();
  private readonly closed = new AbortController();
  private unusable = 0;

  /** `onAllUnusable` is called when every host has said that it cannot run the job. */
  constructor(
    private readonly settings: LaunchedSettings,
    private readonly output: Output,
    private readonly onAllUnusable: (reason: string) => void,
  ) {
    this.hosts = new RemoteHosts(settings, output);
  }

  /**
   * Starts the agents. Resolves, as soon as one answers, with the address at which it can reach this
   * host. Rejects if none does.
   */
  async start(): Promise<string | undefined> {
    const attempts = this.settings.entries.map((entry) => {
      const attempt = this.hosts.connect(entry);
      this.keep(entry, attempt);
      return attempt;
    });
    const first = await Promise.any(attempts).catch(({ errors }: AggregateError) => {
      throw new JobFailedError(errors.slice(0, 4).map(messageOf).join("\n"));
    });
    return await addressSeenBy(first);
  }

  /** Lets the hosts join. `current` gives an invite whenever one needs it. */
  invite(current: () => Invite): void {
    this.invited.resolve(current);
  }

  close(exitCode: number): Promise<void> {
    this.closed.abort();
    return this.hosts.close(exitCode);
  }

  /** Runs the host's part, and starts it again, with growing pauses, whenever the host is lost. */
  private async keep(entry: HostEntry, attempt: Promise<RemoteHost>): Promise<void> {
    const { signal } = this.closed;
    let [pauseMs, said] = [FIRST_RETRY_MS, ""];
    while (true) {
      const startMs = performance.now();
      const { reason, isFinal } = await attempt.then(
        (host) => this.serve(entry, host),
        (error) => ({ reason: messageOf(error), isFinal: false }),
      );
      // Report nothing until the pool has started. If every host fails before that, `start` reports
      // them in one error.
      await this.invited.promise;
      if (signal.aborted) return;
      if (reason !== undefined && reason !== said) {
        notify(this.output, isFinal ? reason : `${reason}; it will be tried again`);
      }
      said = reason ?? "";
      if (isFinal && ++this.unusable === this.settings.entries.length) this.onAllUnusable(reason!);
      if (isFinal) return;
      if (performance.now() - startMs > LONGEST_RETRY_MS) pauseMs = FIRST_RETRY_MS;
      if (!await setTimeout(pauseMs, true, { signal }).catch(() => false)) return;
      pauseMs = Math.min(2 * pauseMs, LONGEST_RETRY_MS);
      attempt = this.hosts.connect(entry);
    }
  }

  /** Resolves when the host is out of the pool. `reason` is missing if the job has ended. */
  private async serve(
    entry: HostEntry,
    host: RemoteHost,
  ): Promise<{ reason?: string; isFinal: boolean }> {
    const { nodes, python } = this.settings;
    const invite = formatInvite((await this.invited.promise)());
    const workers = entry.isBare ? undefined : entry.slots;
    const ending = await host.joinPool({
      invite,
      name: entry.name,
      workers,
      nodes,
      python,
      listening: host.listening,
    });
    // Not final, so the host is launched again: if the starter has missed the job's end, it needs
    // workers in order to finish the job itself.
    if (ending.status === "over") return { isFinal: false };
    const isFinal = ending.status === "unusable";
    return { reason: `${isFinal ? "On" : "Lost"} ${entry.name}: ${ending.reason}`, isFinal };
  }
}
