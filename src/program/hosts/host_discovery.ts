/** Finds the hosts that a program starts on: over ssh, in Slurm, or by waiting for joiners. */
import { LOOPBACK } from "../../transport/address.ts";
import { formatInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { messageOf } from "../../wire/errors.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { notify, type Output } from "../../runtime/process/stdio.ts";
import { shellWord } from "../../runtime/process/supervision.ts";
import type { FromAgent, ToAgent } from "../../runtime/hosts/agent_protocol.ts";
import type { Host } from "../../runtime/hosts/host.ts";
import { type HostEntry, isLocal } from "../../runtime/hosts/hostfile.ts";
import { dealOut } from "../../runtime/hosts/shares.ts";
import { writeInviteFile } from "../../runtime/storage/invite_file.ts";
import { addressSeenBy, Launcher, type LauncherSettings } from "../../runtime/hosts/launcher.ts";
import type { RemoteHost } from "../../runtime/hosts/remote_host.ts";
import type { SlurmHost } from "../../runtime/hosts/slurm.ts";

/** In place of an invite: whoever has the agents connect is told where, and when enough have. */
export interface AgentsWanted {
  listening(addresses: string[]): void;
  filled(): void;
}

export interface HostsWanted extends LauncherSettings {
  entries: (HostEntry | SlurmHost)[];
  ranks: number;
  spares: number;
  /** Where to put the invite: a file, or `"-"` for standard error. */
  inviteFile?: string;
  hosted?: AgentsWanted;
  secret: Uint8Array;
}

/** How many ranks and spares a host is to run. */
export interface HostAssignment {
  host: Host;
  ranks: number;
  spares: number;
}

export class HostDiscovery {
  /**
   * Called with each host that joins after all ranks have a place. Until it is set, `early` keeps
   * them.
   */
  onSpare: (assignment: HostAssignment) => void = (assignment) => void this.early.push(assignment);
  readonly early: HostAssignment[] = [];
  private readonly launcher: Launcher;
  private joinListener: Promise<Mesh> | undefined;
  private joiners = 0;

  constructor(
    private readonly wanted: HostsWanted,
    private readonly local: Host,
    private readonly output: Output,
  ) {
    this.launcher = new Launcher(wanted, output);
  }

  async discover(): Promise<HostAssignment[]> {
    const { entries, ranks, spares, inviteFile, hosted } = this.wanted;
    if (hosted !== undefined) return await this.awaitJoiners(ranks).finally(hosted.filled);
    const slots = entries.reduce((sum, entry) => sum + entry.slots, 0);
    const named = inviteFile === undefined ? ranks : Math.min(ranks, slots);
    const [own, all] = [named, named + (slots > 0 ? spares : 0)].map((count) =>
      dealOut(count, entries)
    );
    const used = [...entries.keys()].filter((at) => all[at] > 0);
    const hosts = await Promise.all(used.map((at) => this.connect(entries[at])));
    const assignments = used.map((at, nth) => (
      { host: hosts[nth], ranks: own[at], spares: all[at] - own[at] }
    ));
    if (slots === 0 && spares > 0) assignments.push({ host: this.local, ranks: 0, spares });
    return inviteFile === undefined
      ? assignments
      : [...assignments, ...await this.awaitJoiners(ranks - named)];
  }

  async close(exitCode: number): Promise<void> {
    await this.launcher.close(exitCode);
    await this.joinListener?.then((mesh) => mesh.stop(), () => {});
  }

  private async connect(entry: HostEntry | SlurmHost): Promise<Host> {
    if (isLocal(entry)) return this.local;
    const host = await this.launcher.connect(entry);
    const { listening } = this.local;
    // Listen where the host can reach this one. Under Slurm there is no need, since even this
    // host's nodes are started by a job step.
    if (!("address" in entry)) listening.listen ??= await addressSeenBy(host);
    return host;
  }

  private async awaitJoiners(ranks: number): Promise<HostAssignment[]> {
    const { listening, secret, hosted } = this.wanted;
    const { listenForPipes } = await import("./libp2p_pipe.ts");
    const waiting = new Map<RemoteHost, number>();
    const full = Promise.withResolvers<void>();
    let isFull = ranks === 0;
    const have = (): number => [...waiting.values()].reduce((sum, slots) => sum + slots, 0);
    const listenConfig = { ...listening, listen: listening.listen ?? LOOPBACK, secret };
    this.joinListener = listenForPipes<FromAgent, ToAgent>(listenConfig, (pipe) => {
      const host = this.launcher.adopt("that joined", pipe);
      host.greeted.then(({ name, slots: offered }) => {
        const slots = Math.max(1, Math.min(Math.floor(offered) || 1, MAX_RANKS_PER_NODE));
        host.name = `${String(name).slice(0, 100)} (joiner ${++this.joiners})`;
        if (isFull) return this.onSpare({ host, ranks: 0, spares: slots });
        waiting.set(host, slots);
        pipe.closed.then(() => isFull || waiting.delete(host));
        const news = `${host.name} has come: ${Math.min(have(), ranks)} of ${ranks} ranks`;
        if (hosted === undefined) notify(this.output, news);
        if ((isFull = have() >= ranks)) full.resolve();
      }, (error) => hosted ?? notify(this.output, messageOf(error)));
    });
    const { addresses } = await this.joinListener;
    if (hosted === undefined) this.invite(addresses, ranks);
    else hosted.listening(addresses);
    if (!isFull) await full.promise;
    const own = dealOut(ranks, [...waiting.values()].map((slots) => ({ slots })));
    return [...waiting].map(([host, slots], at) => ({
      host,
      ranks: own[at],
      spares: slots - own[at],
    }));
  }

  private invite(addresses: string[], ranks: number): void {
    const { inviteFile, secret } = this.wanted;
    const invite = { secret, addresses, kind: "program" } as const;
    if (inviteFile !== "-") writeInviteFile(inviteFile!, invite);
    const how = inviteFile === "-"
      ? formatInvite(invite)
      : `--invite-file ${shellWord(inviteFile!)}`;
    const why = ranks === 0 ? "spares can join" : `waiting for ${ranks} ranks, which can join`;
    notify(this.output, `${why} with: skein join ${how}`);
  }
}
