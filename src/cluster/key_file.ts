/**
 * A cluster's two files. The invite file lets a host work and watch. The key file is the line
 * `skein-key 1`, a line with the private key, and the invite.
 */
import { realpathSync, statSync } from "node:fs";
import process from "node:process";
import { replaceFileSync } from "../runtime/storage/atomic_file.ts";
import { readText } from "../runtime/storage/text_file.ts";
import { formatInvite, type Invite, parseInvite } from "../transport/invite.ts";
import { JobFailedError, messageOf } from "../wire/errors.ts";
import { publicKeyOf } from "./signing.ts";

const KEY_VERSION = 1;
const MAX_ADDRESSES = 12;

export type ClusterInvite = Invite & { kind: "cluster"; publicKey: string };

/** What a command knows of a cluster. Without `privateKey` it may only watch. */
export interface Access {
  invite: ClusterInvite;
  privateKey?: string;
  /** The file that this came from, whose addresses are kept current. */
  file?: string;
}

export function isClusterInvite(invite: Invite): invite is ClusterInvite {
  return invite.kind === "cluster" && /^[0-9a-f]{64}$/.test(invite.publicKey ?? "");
}

/** Reads a key file or a cluster's invite file. */
export function readAccess(file: string): Access {
  try {
    const text = readText(file);
    const [, version, privateKey] = /skein-key (\d+)\s+([0-9a-f]{64}\b)?/.exec(text) ?? [];
    if (Number(version) > KEY_VERSION) {
      throw new Error(`it has version ${version}, from a newer Skein`);
    }
    const invite = parseInvite(text);
    if (!isClusterInvite(invite)) {
      throw new Error(`it is an invite to a ${invite.kind ?? "job"}, and not to a cluster`);
    }
    if (version !== undefined && (!privateKey || publicKeyOf(privateKey) !== invite.publicKey)) {
      throw new Error("its key is cut off or mistyped");
    }
    return { invite, privateKey, file };
  } catch (error) {
    const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
    const cause = isMissing ? "there is no such file" : messageOf(error);
    throw new JobFailedError(`Cannot read the cluster's file ${JSON.stringify(file)}: ${cause}`, 2);
  }
}

/** The same for a command that must sign an order. `action` is what it was going to do. */
export function readKey(file: string, action: string): Required<Access> {
  const { invite, privateKey } = readAccess(file);
  if (privateKey !== undefined) return { invite, privateKey, file };
  throw new JobFailedError(
    `Cannot ${action}: ${
      JSON.stringify(file)
    } is the cluster's invite, which lets a host work and watch. This needs its key file`,
    2,
  );
}

export function writeAccess(file: string, { invite, privateKey }: Access, mode = 0o600): void {
  const key = privateKey === undefined ? "" : `skein-key ${KEY_VERSION}\n${privateKey}\n`;
  try {
    replaceFileSync(file, [`${key}${formatInvite(invite)}\n`], { mode, isDurable: true });
  } catch (error) {
    const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
    const cause = isMissing ? "its folder does not exist" : messageOf(error);
    throw new JobFailedError(`Cannot write ${JSON.stringify(file)}: ${cause}`, 2);
  }
}

/**
 * Present addresses, and then earlier ones as far as there is room. The first address always stays
 * first: it is where `skein cluster start` listens again after all hosts have been down.
 */
export function withAddresses(invite: ClusterInvite, present: string[]): ClusterInvite {
  const all = new Set([...invite.addresses.slice(0, 1), ...present, ...invite.addresses]);
  return { ...invite, addresses: [...all].slice(0, MAX_ADDRESSES) };
}

/**
 * Puts present addresses into a file. One that cannot be replaced, or is another's, is left as it
 * is.
 */
export function refreshAccess({ file, invite: { publicKey } }: Access, present: string[]): void {
  if (file === undefined) return;
  try {
    const path = realpathSync(file);
    const stats = statSync(path);
    // The new file would belong to this user, and others who share the old one might be locked out.
    const isOwn = stats.isFile() && stats.uid === (process.getuid?.() ?? stats.uid);
    if (!isOwn || (stats.mode & 0o200) === 0) return;
    const stored = readAccess(path);
    const invite = withAddresses(stored.invite, present);
    const isNew = invite.addresses.some((address) => !stored.invite.addresses.includes(address));
    if (isNew && invite.publicKey === publicKey) {
      writeAccess(path, { ...stored, invite }, stats.mode & 0o777);
    }
  } catch {
    // The addresses that the file has were good enough to get here.
  }
}
