/** The agent: it runs nodes on this host for a program or a pool whose supervisor is elsewhere. */
import { availableParallelism, hostname, networkInterfaces } from "node:os";
import process from "node:process";
import { PoolSupervisor } from "../../pool/supervisor/supervisor.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import { Agent } from "../../program/hosts/agent.ts";
import type {
  FromAgent,
  JoinPool,
  PoolEnding,
  ToAgent,
} from "../../runtime/hosts/agent_protocol.ts";
import { Pipe } from "../../runtime/hosts/pipe.ts";
import { standalones } from "../../runtime/bundling/standalone.ts";
import { writeAll } from "../../runtime/process/stdio.ts";
import { checkDuration } from "../../runtime/process/supervision.ts";
import { relayOf, toMultiaddr } from "../../transport/address.ts";
import { type Invite, parseInvite } from "../../transport/invite.ts";
import { checkInteger, messageOf } from "../../wire/errors.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { toJson } from "../../runtime/storage/json.ts";
import type { JoinFlags } from "./pool.ts";
import { complain, onSignals, print } from "../terminal.ts";

/** Whoever could log in here is trusted, so the job runs without a sandbox. */
const joinPool: JoinPool = ({ invite, name, workers, nodes, listening }, output) => {
  let supervisor: PoolSupervisor | undefined;
  const run = async (): Promise<PoolEnding> => {
    const options = { name, workers, nodes: Math.min(nodes, workers ?? nodes), ...listening };
    supervisor = new PoolSupervisor({
      ...joinerSettings(parseInvite(invite), options, "trusted"),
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
    holdOutput: (isHeld) => supervisor?.holdOutput(isHeld),
  };
};

/** What ssh and srun start. It speaks on its standard streams. */
export async function serveOnStdio(): Promise<number> {
  const pipe = new Pipe<ToAgent, FromAgent>({
    write: (bytes) => (writeAll("stdout", bytes), true),
    close() {},
  });
  const [caller, , reached] =
    process.env.SSH_CONNECTION?.split(" ").map((word) => word.split("%")[0]) ?? [];
  const interfaces = Object.values(networkInterfaces()).flat();
  const outer = interfaces.find((nic) => nic?.family === "IPv4" && !nic.internal);
  const listen = toMultiaddr(reached ?? outer?.address ?? "localhost");
  const agent = new Agent(pipe, { name: hostname(), slots: 1, listening: { listen }, caller }, {
    joinPool,
  });
  process.stdin.on("data", (bytes: Uint8Array) => pipe.feed(bytes));
  process.stdin.on("end", () => pipe.close("its input ended")).on(
    "error",
    () => pipe.close("its input failed"),
  );
  onSignals({ interrupt: () => agent.leave(), terminate: () => agent.leave() });
  await agent.ended;
  return 0;
}

export function prepareJoinProgram(
  { secret, addresses }: Invite,
  flags: JoinFlags,
  grants: string[],
): () => Promise<number> {
  const cores = Math.min(availableParallelism(), MAX_RANKS_PER_NODE);
  const slots = checkInteger(
    "The number of ranks here",
    flags.workers ?? cores,
    1,
    MAX_RANKS_PER_NODE,
  );
  if (flags.grace !== undefined) checkDuration("The grace period", flags.grace, 0);
  return async () => {
    const { firstToAnswer, handshakeWith } = await import("../../runtime/hosts/tcp_probe.ts");
    const { dialPipe, listenForPipes } = await import("../../program/hosts/libp2p_pipe.ts");
    const { address, localHost } = await firstToAnswer(addresses, 0, "program");
    const [runtime] = await standalones("rank_sandbox");
    const relay = flags.relay ?? addresses.map(relayOf).find(Boolean);
    const mesh = await listenForPipes({ secret, relay }, () => {});
    const all = [...new Set([address, ...addresses])];
    const pipe = await handshakeWith(
      address,
      () => dialPipe<ToAgent, FromAgent>(mesh, all),
      "program",
    );
    const listening = {
      listen: flags.listen ?? toMultiaddr(localHost),
      announce: flags.announce,
      relay,
    };
    const sandbox = { runtime, grants };
    const agent = new Agent(pipe, { name: flags.name ?? hostname(), slots, listening }, {
      sandbox,
      graceMs: flags.grace,
    });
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
