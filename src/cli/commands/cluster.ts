/** The commands that make this host a member of a cluster: `cluster start`, and `join`. */
import { existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { ClusterHost, type HostSettings } from "../../cluster/host/cluster_host.ts";
import {
  type Access,
  type ClusterInvite,
  isClusterInvite,
  readAccess,
  readKey,
  withAddresses,
  writeAccess,
} from "../../cluster/key_file.ts";
import { newPrivateKey, publicKeyOf } from "../../cluster/signing.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import { notify, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { checkSandbox } from "../../runtime/sandbox/permissions.ts";
import { earlierInvite } from "../../runtime/storage/invite_file.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { isLoopback, isRelayed } from "../../transport/address.ts";
import { type Invite, newSecret } from "../../transport/invite.ts";
import { JobFailedError, SkeinError } from "../../wire/errors.ts";
import { leaveOnSignals, print } from "../terminal.ts";
import type { PoolFlags } from "./pool.ts";

const say = (line: string): void => notify(STANDARD_OUTPUT, line);

function lend(
  access: Access,
  flags: PoolFlags,
  grants: string[],
  role: Pick<HostSettings, "isFounder" | "listens">,
): () => Promise<number> {
  const { name, zone, lent, python, listenConfig } = joinerSettings(
    access.invite,
    { ...flags, inviteFile: undefined },
    grants,
  );
  const { listen, announce, relay, takesTabs } = listenConfig!;
  const servesTabs = flags.browser === true || flags.browserPort !== undefined;
  const host = new ClusterHost({
    ...role,
    access,
    name,
    zone,
    ...lent,
    python,
    listening: { listen, announce, relay },
    takesTabs: servesTabs || takesTabs === true,
    grants,
    graceMs: flags.graceMs,
    journal: flags.journal,
    say,
  });
  const servePages = async (): Promise<void> => {
    const hasDashboard = flags.dashboard || flags.dashboardPort !== undefined;
    if (!hasDashboard && !servesTabs) return;
    const { serveClusterDashboard, serveClusterTabs } = await import(
      "../../dashboard/cluster_servers.ts"
    );
    if (hasDashboard) {
      say(`the dashboard is at ${await serveClusterDashboard(host, flags.dashboardPort)}`);
    }
    const file = `${flags.inviteFile ?? flags.writeInvite ?? "join.invite"}.link`;
    if (servesTabs) await serveClusterTabs(host, access.invite, file, say, flags.browserPort);
  };
  return async () => {
    const interrupted = leaveOnSignals(() => host.leave());
    const status = await host.run(servePages);
    say(status === "stopped" ? "the cluster has been stopped" : "this host has left the cluster");
    if (flags.json) print(toJson({ status }));
    return interrupted.aborted ? 130 : 0;
  };
}

export function prepareJoinCluster(
  invite: Invite,
  flags: PoolFlags,
  grants: string[],
): () => Promise<number> {
  if (!isClusterInvite(invite)) {
    throw new SkeinError("BAD_INVITE", "The invite lacks its cluster's public key");
  }
  if ((flags.nodes ?? 1) !== 1) {
    throw new TypeError("A cluster's host has one node for each job: leave out --nodes");
  }
  if (flags.output !== undefined) {
    throw new TypeError("A cluster has many jobs: give --output to skein attach");
  }
  const { inviteFile: file, writeInvite } = flags;
  if (writeInvite !== undefined && file !== writeInvite) checkReplaceable(writeInvite, invite);
  const listens = (addresses: string[]): string[] => {
    if (writeInvite === undefined || writeInvite === file) return [];
    writeAccess(writeInvite, { invite: withAddresses(invite, addresses) });
    return [writeInvite];
  };
  return lend({ invite, file }, flags, grants, { isFounder: false, listens });
}

/** A key, or another cluster's invite, must not be lost. */
function checkReplaceable(file: string, own: ClusterInvite): void {
  const earlier = earlierInvite(file, true);
  if (earlier?.kind !== "cluster") return;
  const isKey = readAccess(file).privateKey !== undefined;
  if (!isKey && earlier.publicKey === own.publicKey) return;
  const what = isKey ? "a cluster's key" : "the invite of a cluster with another key file";
  throw new JobFailedError(
    `Cannot write the invite to ${
      JSON.stringify(file)
    }: it holds ${what}. Name another file, or delete it`,
    2,
  );
}

export function prepareStart(
  flags: PoolFlags & { inviteFile: string; keyFile: string },
  grants: string[],
): () => Promise<number> {
  const { inviteFile, keyFile } = flags;
  checkSandbox(grants);
  if (resolve(inviteFile) === resolve(keyFile)) {
    throw new TypeError("The invite and the key need a file each");
  }
  const hasKey = existsSync(keyFile) && statSync(keyFile).size > 0;
  const { invite, privateKey } = hasKey
    ? readKey(keyFile, "start the cluster")
    : newCluster(inviteFile);
  checkReplaceable(inviteFile, invite);
  const listens = (addresses: string[]): string[] => {
    const present = withAddresses({ ...invite, addresses: [] }, [
      ...addresses,
      ...invite.addresses,
    ]);
    writeAccess(keyFile, { invite: present, privateKey });
    writeAccess(inviteFile, { invite: present });
    say(`others can join with: skein join --invite-file ${shellWord(inviteFile)}`);
    say(`run jobs with: skein pool --cluster ${shellWord(keyFile)} job.ts`);
    if (addresses.every(isLoopback)) {
      say("only this machine can reach the cluster. For others, give --listen");
    }
    return [inviteFile];
  };
  return lend({ invite, file: keyFile }, flags, grants, { isFounder: true, listens });
}

/**
 * If `skein relay` has made the invite file, the cluster takes its secret, which the relay admits.
 */
function newCluster(inviteFile: string): Required<Omit<Access, "file">> {
  const earlier = earlierInvite(inviteFile, true);
  const isRelays = earlier?.kind === undefined && earlier?.addresses.every(isRelayed);
  const { secret, addresses } = isRelays ? earlier! : { secret: newSecret(), addresses: [] };
  const privateKey = newPrivateKey();
  return {
    invite: { kind: "cluster", secret, addresses, publicKey: publicKeyOf(privateKey) },
    privateKey,
  };
}
