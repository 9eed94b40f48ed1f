/** Starts Skein's agent on other hosts, over ssh or in a Slurm allocation, for programs and pools. */
import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { networkInterfaces } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { type ListenAddresses, splitMultiaddr, toMultiaddr } from "../../transport/address.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { HOST_TIMEOUT_MS, SLURM_STEP_TIMEOUT_MS } from "../../wire/limits.ts";
import { runtimeArguments } from "../modules/module_resolution.ts";
import { ownFile } from "../process/entry_points.ts";
import { commandWith } from "../process/platform.ts";
import { notify, type Output } from "../process/stdio.ts";
import type { HostEntry } from "./hostfile.ts";
import { Channel } from "./channel.ts";
import { type AgentChannel, RemoteHost, startAgent } from "./remote_host.ts";
import { type SlurmHost, srunCommand } from "./slurm.ts";

export interface RemoteSettings {
  ssh?: string;
  remoteSkein?: string;
  /** This host's listen, announce and relay addresses, as the user gave them. */
  listening: ListenAddresses;
  timeoutMs: number;
}

const SSH = "ssh -T -o BatchMode=yes -o ConnectTimeout=10";
/**
 * How many ssh logins run at once. By default sshd drops connections once ten are logging in, and
 * all logins may go through one bastion host.
 */
const SSH_AT_ONCE = 8;

export class RemoteHosts {
  private readonly remotes = new Set<RemoteHost>();
  private logins = 0;
  private readonly waitingLogins: (() => void)[] = [];
  private isClosed = false;

  constructor(private readonly settings: RemoteSettings, private readonly output: Output) {}

  /** Resolves once the host's agent has answered. Rejects with the cause, naming the host. */
  async connect(entry: HostEntry | SlurmHost): Promise<RemoteHost> {
    const { listening } = this.settings;
    const host = "address" in entry ? await this.overSlurm(entry) : await this.overSsh(entry);
    // A specific address is this host's alone. Only "all interfaces" and a relay apply to other
    // hosts too.
    if (["0.0.0.0", "::"].includes(splitMultiaddr(listening.listen ?? "").host)) {
      host.listening.listen = listening.listen;
    }
    host.listening.relay = listening.relay;
    return host;
  }

  /** Takes charge of an agent at the other end of `channel`, until that closes. */
  adopt(name: string, channel: AgentChannel, patienceMs = HOST_TIMEOUT_MS): RemoteHost {
    const host = new RemoteHost(name, channel, this.output, patienceMs);
    this.remotes.add(host);
    channel.closed.then(() => this.remotes.delete(host));
    return host;
  }

  /** Ends every agent, and starts no more. */
  async close(exitCode: number): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.remotes].map((host) => host.close(exitCode)));
  }

  private start(name: string, command: string[], patienceMs?: number): RemoteHost {
    if (this.isClosed) throw new JobFailedError("The job ended before its hosts were reached");
    const channel: AgentChannel = new Channel(this.settings.timeoutMs);
    startAgent(channel, name, command, this.output);
    return this.adopt(name, channel, patienceMs);
  }

  private async overSsh({ name, port }: HostEntry): Promise<RemoteHost> {
    const { ssh = SSH, remoteSkein = "skein" } = this.settings;
    if (this.logins++ >= SSH_AT_ONCE) await new Promise<void>((go) => this.waitingLogins.push(go));
    try {
      const where = port === undefined ? [name] : ["-p", String(port), name];
      const host = this.start(name, commandWith(ssh, [...where, `${remoteSkein} agent`]));
      await host.offered;
      return host;
    } finally {
      this.logins--;
      // Start the next login on a later turn, since the caller may close all hosts if this one
      // failed.
      setTimeout(this.waitingLogins.shift() ?? (() => {}));
    }
  }

  private async overSlurm(entry: SlurmHost): Promise<RemoteHost> {
    const { remoteSkein } = this.settings;
    const agent = remoteSkein ? commandWith(remoteSkein, ["agent"]) : ownAgent();
    const command = [...srunCommand(entry, process.env), ...agent];
    // Slurm runs its prolog script on a host before the first step there, which may take minutes.
    const host = this.start(entry.name, command, SLURM_STEP_TIMEOUT_MS);
    const slow = setTimeout(
      () => notify(this.output, `still waiting for Slurm to start a step on ${entry.name}`),
      HOST_TIMEOUT_MS,
    );
    await host.offered.finally(() => clearTimeout(slow));
    host.listening = { listen: await slurmAddress(entry, host.listening) };
    return host;
  }
}

/** Where this host must listen for `host` to reach it: where ssh came from, or else by the route there. */
export async function addressSeenBy(host: RemoteHost): Promise<string | undefined> {
  const { caller } = await host.offered;
  const isOurs = Object.values(networkInterfaces()).flat().some((nic) => nic?.address === caller);
  if (isOurs) return toMultiaddr(caller!);
  const { host: address } = splitMultiaddr(host.listening.listen!);
  const socket = createSocket(address.includes(":") ? "udp6" : "udp4");
  // Connecting a datagram socket only chooses the route, and sends nothing. Deno does not even do
  // that, and answers "all interfaces".
  return await new Promise<string | undefined>((resolve) => {
    socket.on("error", () => resolve(undefined));
    socket.on("connect", () => resolve(toMultiaddr(socket.address().address)));
    socket.connect(1, address);
  }).finally(() => socket.close());
}

/** The command for this copy of Skein's agent. A cluster's hosts share files, so all can run it. */
function ownAgent(): string[] {
  return [process.execPath, ...runtimeArguments(), fileURLToPath(ownFile("main")), "agent"];
}

async function slurmAddress(
  { name, address }: SlurmHost,
  own: ListenAddresses,
): Promise<string | undefined> {
  const found = await lookup(address).catch((error) => {
    throw new JobFailedError(`Cannot find the address of ${name}: ${messageOf(error)}`);
  });
  // Debian resolves a host's own name to this loopback address, which no other host can reach.
  return found.address === "127.0.1.1" ? own.listen : toMultiaddr(found.address);
}
