/** Finds the hosts that a program starts on: over ssh, in Slurm, or by waiting for joiners. */
import { LOOPBACK } from "../../transport/address.ts";
import { formatInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { messageOf } from "../../wire/errors.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { notify, type Output } from "../../runtime/process/stdio.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import type { Host } from "../../runtime/hosts/host.ts";
import { type HostEntry, isLocal } from "../../runtime/hosts/hostfile.ts";
import { dealOut } from "../../runtime/hosts/shares.ts";
import { writeInviteFile } from "../../runtime/storage/invite_file.ts";
import {
  addressSeenBy,
  RemoteHosts,
  type RemoteSettings,
} from "../../runtime/hosts/remote_hosts.ts";
import type { AgentChannel, RemoteHost } from "../../runtime/hosts/remote_host.ts";
import type { SlurmHost } from "../../runtime/hosts/slurm.ts";

/** Whoever brings the hosts that join: a user who is given an invite, or a cluster. */
export interface Joiners {
  /** `ranks` of them are waited for. */
  listening(addresses: string[], ranks: number): void;
  news?(line: string): void;
  filled?(): void;
}

export interface HostsWanted extends RemoteSettings {
  entries: (HostEntry | SlurmHost)[];
  ranks: number;
  spares: number;
  /** Where to put the invite: a file, or `"-"` for standard error. */
  inviteFile?: string;
  /** In place of the invite. */
  joiners?: Joiners;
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
  private readonly remotes: RemoteHosts;
  private joinListener: Promise<Mesh> | undefined;
  private joiners = 0;

  constructor(
    private readonly wanted: HostsWanted,
    private readonly local: Host,
    private readonly output: Output,
  ) {
    this.remotes = new RemoteHosts(wanted, output);
  }

  async discover(): Promise<HostAssignment[]> {
    const { entries, ranks, spares, inviteFile } = this.wanted;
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
    if (slots === 0 && spares > 0 && !this.wanted.joiners) {
      assignments.push({ host: this.local, ranks: 0, spares });
    }
    return inviteFile === undefined
      ? assignments
      : [...assignments, ...await this.awaitJoiners(ranks - named)];
  }

  async close(exitCode: number): Promise<void> {
    await this.remotes.close(exitCode);
    await this.joinListener?.then((mesh) => mesh.stop(), () => {});
  }

  private async connect(entry: HostEntry | SlurmHost): Promise<Host> {
    if (isLocal(entry)) return this.local;
    const host = await this.remotes.connect(entry);
    const { listening } = this.local;
    // Listen where the host can reach this one. Under Slurm there is no need, since even this
    // host's nodes are started by a job step.
    if (!("address" in entry)) listening.listen ??= await addressSeenBy(host);
    return host;
  }

  private async awaitJoiners(ranks: number): Promise<HostAssignment[]> {
    const { listening, secret, timeoutMs, joiners = this.invited() } = this.wanted;
    const { acceptChannels } = await import("../../runtime/hosts/libp2p_channel.ts");
    const { startMesh } = await import("../../transport/libp2p/host_mesh.ts");
    const waiting = new Map<RemoteHost, number>();
    const full = Promise.withResolvers<void>();
    let isFull = ranks === 0;
    const have = (): number => [...waiting.values()].reduce((sum, slots) => sum + slots, 0);
    const listenConfig = { ...listening, listen: listening.listen ?? LOOPBACK, secret };
    const mesh = await (this.joinListener = startMesh(0, listenConfig));
    await acceptChannels(mesh, (channel: AgentChannel) => {
      const host = this.remotes.adopt("that joined", channel);
      host.offered.then(({ name, slots: offered }) => {
        const slots = Math.max(1, Math.min(Math.floor(offered) || 1, MAX_RANKS_PER_NODE));
        host.name = `${String(name).slice(0, 100)} (joiner ${++this.joiners})`;
        if (isFull) return this.onSpare({ host, ranks: 0, spares: slots });
        waiting.set(host, slots);
        // Once it has ranks, the nodes' own detector decides.
        channel.isLost = (silentMs) => !isFull && silentMs > timeoutMs;
        channel.closed.then(() => isFull || waiting.delete(host));
        joiners.news?.(`${host.name} has come: ${Math.min(have(), ranks)} of ${ranks} ranks`);
        if ((isFull = have() >= ranks)) full.resolve();
      }, (error) => joiners.news?.(messageOf(error)));
    }, timeoutMs);
    joiners.listening(mesh.addresses, ranks);
    if (!isFull) await full.promise;
    joiners.filled?.();
    const own = dealOut(ranks, [...waiting.values()].map((slots) => ({ slots })));
    return [...waiting].map(([host, slots], at) => ({
      host,
      ranks: own[at],
      spares: slots - own[at],
    }));
  }

  private invited(): Joiners {
    return {
      listening: (addresses, ranks) => this.invite(addresses, ranks),
      news: (line) => notify(this.output, line),
    };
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
