import process from "node:process";
import { inspect } from "node:util";
import { type HostOutcome, PoolHost } from "../pool/host.ts";
import { readInviteFile } from "../pool/invite_file.ts";
import { parseInvite } from "../transport/invite.ts";
import { toJson } from "./json.ts";
import { complain, onSignals, print } from "./terminal.ts";

export interface JoinFlags {
  workers?: number;
  inviteFile?: string;
  listen?: string;
  json?: boolean;
}

export interface PoolFlags extends JoinFlags {
  nodes?: number;
  seed?: number;
  failureTimeout?: number;
  chaos?: number;
}

export function preparePool(job: string, args: string[], flags: PoolFlags): () => Promise<number> {
  const { workers, nodes, seed, inviteFile, listen, failureTimeout, chaos } = flags;
  const host = PoolHost.starting(job, {
    workers,
    nodes,
    seed,
    args,
    inviteFile,
    listen,
    failureTimeoutMs: failureTimeout,
    chaosMs: chaos,
    progress: true,
  });
  return async () => {
    onSignals({ interrupt: () => host.stop(), terminate: () => host.leave() });
    return conclude(await host.run(), flags);
  };
}

export function prepareJoin(text: string | undefined, flags: JoinFlags): () => Promise<number> {
  const { inviteFile, workers, listen } = flags;
  if (text !== undefined && inviteFile !== undefined) {
    throw new TypeError("Give an invite or --invite-file, not both");
  }
  text ??= process.env.SKEIN_INVITE || undefined;
  if (text === undefined && inviteFile === undefined) {
    throw new TypeError("Give an invite: as an argument, with --invite-file, or in SKEIN_INVITE");
  }
  const invite = inviteFile === undefined ? parseInvite(text!) : readInviteFile(inviteFile);
  const host = PoolHost.joining(invite, { workers, listen });
  return async () => {
    let wasInterrupted = false;
    const interrupt = (): void => {
      wasInterrupted = true;
      host.leave();
    };
    onSignals({ interrupt, terminate: () => host.leave() });
    const status = conclude(await host.run(), flags);
    return wasInterrupted ? 130 : status;
  };
}

function conclude(outcome: HostOutcome, { json }: JoinFlags): number {
  if (outcome.status === "failed") complain(outcome.message);
  if (outcome.status === "stopped") complain("the job was stopped");
  if (outcome.status === "left") complain("this host has left the job");
  if (json) print(toJson(outcome));
  else if (outcome.status === "done") {
    const { result } = outcome;
    print(
      typeof result === "string"
        ? result
        : inspect(result, { depth: null, maxArrayLength: null, maxStringLength: null }),
    );
  }
  return outcome.status === "failed" ? outcome.exitCode : outcome.status === "stopped" ? 130 : 0;
}
