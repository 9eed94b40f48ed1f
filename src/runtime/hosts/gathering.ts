/** Finds the hosts that a program starts on: over ssh, in Slurm, or by waiting for joiners. */
import { lookup } from "node:dns/promises";
import { hostname, networkInterfaces } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { LOOPBACK, toMultiaddr } from "../../transport/address.ts";
import { formatInvite } from "../../transport/invite.ts";
import type { Mesh } from "../../transport/mesh.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { runtimeArguments } from "../modules.ts";
import { ownFile } from "../own_files.ts";
import { notify, type Output } from "../stdio.ts";
import { shellWord } from "../supervision.ts";
import type { FromAgent, ToAgent } from "./agent.ts";
import type { Host, Reach } from "./host.ts";
import { dealOut, type HostEntry } from "./hostfile.ts";
import { writeInviteFile } from "./invite_file.ts";
import { type AgentPipe, commandPipe, RemoteHost } from "./remote_host.ts";
import { type SlurmHost, srunCommand } from "./slurm.ts";

export interface HostsWanted {
  entries: (HostEntry | SlurmHost)[];
  ranks: number;
  spares: number;
  ssh?: string;
  remoteSkein?: string;
  /** Where to put the invite: a file, or `"-"` for standard error. */
  inviteFile?: string;
  /** As the user gave them. */
  reach: Reach;
  secret: Uint8Array;
  timeoutMs: number;
}

/** What a host is to hold. */
export interface Share {
  host: Host;
  ranks: number;
  spares: number;
}

const SSH = "ssh -T -o BatchMode=yes -o ConnectTimeout=10";
/** By default sshd drops connections once ten are logging in, and all may pass one bastion. */
const SSH_AT_ONCE = 8;
const LOCAL_NAMES = ["localhost", "127.0.0.1", "::1"];

export class Gathering {
  /** Is given each host that joins once all ranks have a place. */
  onSpare: (share: Share) => void = (share) => void this.early.push(share);
  readonly early: Share[] = [];
  readonly remotes = new Set<RemoteHost>();
  private lobby: Promise<Mesh> | undefined;
  private joiners = 0;
  private isClosed = false;

  constructor(
    private readonly wanted: HostsWanted,
    private readonly local: Host,
    private readonly output: Output,
  ) {}

  async gather(): Promise<Share[]> {
    const { entries, ranks, spares, inviteFile } = this.wanted;
    const slots = entries.reduce((sum, entry) => sum + entry.slots, 0);
    const named = inviteFile === undefined ? ranks : Math.min(ranks, slots);
    const [own, all] = [named, named + (slots > 0 ? spares : 0)].map((count) =>
      dealOut(count, entries)
    );
    const used = [...entries.keys()].filter((at) => all[at] > 0);
    const hosts = await this.connectAll(used.map((at) => entries[at]));
    const shares = used.map((at, nth) => (
      { host: hosts[nth], ranks: own[at], spares: all[at] - own[at] }
    ));
    if (slots === 0 && spares > 0) shares.push({ host: this.local, ranks: 0, spares });
    return inviteFile === undefined
      ? shares
      : [...shares, ...await this.awaitJoiners(ranks - named)];
  }

  async close(exitCode: number): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.remotes].map((host) => host.close(exitCode)));
    await this.lobby?.then((mesh) => mesh.stop(), () => {});
  }

  private remote(name: string, pipe: AgentPipe): RemoteHost {
    const host = new RemoteHost(name, pipe, this.output, this.wanted.timeoutMs);
    this.remotes.add(host);
    pipe.closed.then(() => this.remotes.delete(host));
    return host;
  }

  private async connectAll(entries: (HostEntry | SlurmHost)[]): Promise<Host[]> {
    const hosts: Host[] = [];
    const waiting = entries.entries();
    const lanes = entries.some((entry) => "address" in entry) ? entries.length : SSH_AT_ONCE;
    await Promise.all(Array.from({ length: lanes }, async () => {
      for (const [at, entry] of waiting) {
        if (!this.isClosed) hosts[at] = await this.connect(entry);
      }
    }));
    if (this.isClosed) throw new JobFailedError("The job ended before its hosts were reached");
    return hosts;
  }

  private async connect(entry: HostEntry | SlurmHost): Promise<Host> {
    const { name } = entry;
    const { ssh = SSH, remoteSkein, reach } = this.wanted;
    const isSlurm = "address" in entry;
    if (!isSlurm && [...LOCAL_NAMES, hostname()].includes(name)) return this.local;
    const command = isSlurm
      ? [
        ...srunCommand(name),
        ...remoteSkein ? ["sh", "-c", `exec ${remoteSkein} agent`] : ownAgent(),
      ]
      : ["sh", "-c", `exec ${ssh} "$@"`, "ssh", name, `${remoteSkein ?? "skein"} agent`];
    const host = this.remote(name, commandPipe(name, command, this.output));
    const { caller } = await host.greeted;
    if (isSlurm) host.reach = { listen: await slurmAddress(entry, host.reach) };
    // One address cannot be every host's, but "all interfaces" can, and so can a relay.
    if (/^\/ip[46]\/(0\.0\.0\.0|::)\//.test(reach.listen ?? "")) host.reach.listen = reach.listen;
    host.reach.relay = reach.relay;
    const isOurs = Object.values(networkInterfaces()).flat().some((nic) => nic?.address === caller);
    if (isOurs && reach.listen === undefined) this.local.reach.listen = toMultiaddr(caller!);
    return host;
  }

  private async awaitJoiners(ranks: number): Promise<Share[]> {
    const { inviteFile, reach, secret } = this.wanted;
    const { listenForPipes } = await import("./stream_pipe.ts");
    const waiting = new Map<RemoteHost, number>();
    const full = Promise.withResolvers<void>();
    let isFull = ranks === 0;
    const have = (): number => [...waiting.values()].reduce((sum, slots) => sum + slots, 0);
    const door = { ...reach, listen: reach.listen ?? LOOPBACK, secret };
    this.lobby = listenForPipes<FromAgent, ToAgent>(door, (pipe) => {
      const host = this.remote("that joined", pipe);
      host.greeted.then(({ name, slots: offered }) => {
        const slots = Math.max(1, Math.min(Math.floor(offered) || 1, MAX_RANKS_PER_NODE));
        host.name = `${String(name).slice(0, 100)} (joiner ${++this.joiners})`;
        if (isFull) return this.onSpare({ host, ranks: 0, spares: slots });
        waiting.set(host, slots);
        pipe.closed.then(() => isFull || waiting.delete(host));
        notify(this.output, `${host.name} has come: ${Math.min(have(), ranks)} of ${ranks} ranks`);
        if ((isFull = have() >= ranks)) full.resolve();
      }, (error) => notify(this.output, messageOf(error)));
    });
    const invite = { secret, addresses: (await this.lobby).addresses, kind: "program" } as const;
    if (inviteFile !== "-") writeInviteFile(inviteFile!, invite);
    const how = inviteFile === "-"
      ? formatInvite(invite)
      : `--invite-file ${shellWord(inviteFile!)}`;
    const why = isFull ? "spares can join" : `waiting for ${ranks} ranks, which can join`;
    notify(this.output, `${why} with: skein join ${how}`);
    if (!isFull) await full.promise;
    const own = dealOut(ranks, [...waiting.values()].map((slots) => ({ slots })));
    return [...waiting].map(([host, slots], at) => ({
      host,
      ranks: own[at],
      spares: slots - own[at],
    }));
  }
}

/** A cluster's nodes share their files, so this very copy of Skein is there too. */
function ownAgent(): string[] {
  return [process.execPath, ...runtimeArguments(), fileURLToPath(ownFile("main")), "agent"];
}

async function slurmAddress({ name, address }: SlurmHost, own: Reach): Promise<string | undefined> {
  const found = await lookup(address).catch((error) => {
    throw new JobFailedError(`Cannot find the address of ${name}: ${messageOf(error)}`);
  });
  // Debian gives a host's own name this address, which no other host can reach.
  return found.address === "127.0.1.1" ? own.listen : toMultiaddr(found.address);
}
