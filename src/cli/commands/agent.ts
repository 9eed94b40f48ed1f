/** The agent: it runs nodes on this host for a program or a pool whose supervisor is elsewhere. */
import { existsSync } from "node:fs";
import { availableParallelism, hostname, networkInterfaces } from "node:os";
import process from "node:process";
import { PoolSupervisor } from "../../pool/supervisor/supervisor.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import { AgentSession } from "../../program/hosts/agent_session.ts";
import type {
  FromAgent,
  JoinPool,
  PoolEnding,
  ToAgent,
} from "../../runtime/hosts/agent_protocol.ts";
import { Channel } from "../../runtime/hosts/channel.ts";
import { carryAsText } from "../../runtime/hosts/text_channel.ts";
import { writeAll } from "../../runtime/process/stdio.ts";
import { checkDuration } from "../../runtime/process/supervision.ts";
import { relayOf, toMultiaddr } from "../../transport/address.ts";
import { type Invite, parseInvite } from "../../transport/invite.ts";
import { checkInteger, messageOf } from "../../wire/errors.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { toJson } from "../../runtime/storage/json.ts";
import type { PoolFlags } from "./pool.ts";
import { complain, onSignals, print } from "../terminal.ts";

/** Whoever could log in here is trusted, so the job runs without a sandbox. */
const joinPool: JoinPool = ({ invite, name, workers, nodes, python, listening }, output) => {
  let supervisor: PoolSupervisor | undefined;
  const run = async (): Promise<PoolEnding> => {
    const isShared = python !== undefined && existsSync(python) && !process.env.SKEIN_PYTHON;
    const own = { name, workers, nodes: Math.min(nodes, workers ?? nodes), ...listening };
    const options = { ...own, ...isShared && { python } };
    supervisor = new PoolSupervisor({
      ...joinerSettings(parseInvite(invite), options, undefined),
      progress: false,
      output,
    });
    const outcome = await supervisor.run();
    if (outcome.status === "left") return { status: "lost", reason: "it was told to leave" };
    if (outcome.status !== "failed" || supervisor.hasHeardEnd) return { status: "over" };
    return { status: supervisor.isUnusable ? "unusable" : "lost", reason: outcome.message };
  };
  const ended = run().catch((error): PoolEnding => ({
    status: "unusable",
    reason: messageOf(error),
  }));
  return {
    ended,
    leave: () => supervisor?.leave(),
    holdOutput: (isHeld) => supervisor?.nodes.agent.holdOutput(isHeld),
  };
};

/** What ssh and srun start. It speaks on its standard streams. */
export async function serveOnStdio(): Promise<number> {
  const channel = new Channel<ToAgent, FromAgent>();
  const feed = carryAsText(channel, { write: (bytes) => writeAll("stdout", bytes), close() {} });
  const [caller, , reached] =
    process.env.SSH_CONNECTION?.split(" ").map((word) => word.split("%")[0]) ?? [];
  const interfaces = Object.values(networkInterfaces()).flat();
  const outer = interfaces.find((nic) => nic?.family === "IPv4" && !nic.internal);
  const listen = toMultiaddr(reached ?? outer?.address ?? "localhost");
  const offer = { name: hostname(), slots: 1, listening: { listen }, caller };
  const agent = new AgentSession(channel, offer, undefined, joinPool);
  process.stdin.on("data", feed);
  for (const event of ["end", "error"]) {
    process.stdin.on(event, () => channel.close("its input ended"));
  }
  onSignals({ interrupt: () => agent.leave(), terminate: () => agent.leave() });
  await agent.ended;
  return 0;
}

export function prepareJoinProgram(
  { secret, addresses }: Invite,
  flags: PoolFlags,
  grants: string[],
): () => Promise<number> {
  const cores = Math.min(availableParallelism(), MAX_RANKS_PER_NODE);
  const slots = checkInteger(
    "The number of ranks here",
    flags.workers ?? cores,
    1,
    MAX_RANKS_PER_NODE,
  );
  if (flags.graceMs !== undefined) checkDuration("The grace period", flags.graceMs, 0);
  return async () => {
    const { firstToAnswer, handshakeWith } = await import("../../runtime/hosts/tcp_probe.ts");
    const { dialChannel } = await import("../../runtime/hosts/libp2p_channel.ts");
    const { startMesh } = await import("../../transport/libp2p/host_mesh.ts");
    const { address, localHost } = await firstToAnswer(addresses, 0, "program");
    const relay = flags.relay ?? addresses.map(relayOf).find(Boolean);
    const mesh = await startMesh(0, { secret, relay });
    const all = [...new Set([address, ...addresses])];
    const channel = await handshakeWith(
      address,
      () => dialChannel<ToAgent, FromAgent>(mesh, all, { resumes: true }),
      "program",
    );
    const listening = {
      listen: flags.listen ?? toMultiaddr(localHost),
      announce: flags.announce,
      relay,
    };
    const offer = { name: flags.name ?? hostname(), slots, listening };
    const agent = new AgentSession(channel, offer, { grants, graceMs: flags.graceMs });
    complain(`joined a program with room for ${slots} ${slots === 1 ? "rank" : "ranks"}`);
    let leftWith: number | undefined;
    const leave = (status: number) => (): void => {
      leftWith ??= status;
      agent.leave();
    };
    onSignals({ interrupt: leave(130), terminate: leave(0) });
    const exitCode = await agent.ended;
    await mesh.stop();
    const status = exitCode === 0 ? "done" : leftWith !== undefined ? "left" : "failed";
    const message = status === "left"
      ? "this host has left the program"
      : exitCode === undefined
      ? "the program's supervisor has gone"
      : `the program has ended with status ${exitCode}`;
    complain(message);
    if (flags.json) print(toJson(status === "failed" ? { status, message } : { status }));
    return exitCode ?? leftWith ?? 1;
  };
}
