import process from "node:process";
import { readInviteFile } from "../runtime/storage/invite_file.ts";
import { type Invite, parseInvite } from "../transport/invite.ts";

/** The invite from the argument, the file or the environment. */
export function inviteFrom(words: string[], file: string | undefined): Invite {
  let text = words.length > 0 ? words.join("") : undefined;
  if (text !== undefined && file !== undefined) {
    throw new TypeError("Give an invite or --invite-file, not both");
  }
  if (file !== undefined) return readInviteFile(file);
  text ??= process.env.SKEIN_INVITE || undefined;
  // No process that this one starts may inherit the secret.
  delete process.env.SKEIN_INVITE;
  if (text !== undefined) return parseInvite(text);
  throw new TypeError("Give an invite: as an argument, with --invite-file, or in SKEIN_INVITE");
}

/** The cluster's key file or invite file, from the flag or the environment. */
export function clusterFile(flag: string | undefined): string {
  const file = flag ?? (process.env.SKEIN_CLUSTER || undefined);
  if (file !== undefined) return file;
  throw new TypeError("Name the cluster's file: with --cluster, or in SKEIN_CLUSTER");
}
