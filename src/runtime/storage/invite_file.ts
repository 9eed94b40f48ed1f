import { formatInvite, type Invite, parseInvite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { replaceFileSync } from "./atomic_file.ts";
import { readText } from "./text_file.ts";

function fileError(action: string, path: string, error: unknown): JobFailedError {
  const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
  const missing = action === "read" ? "there is no such file" : "its folder does not exist";
  const cause = isMissing ? missing : messageOf(error);
  return new JobFailedError(
    `Cannot ${action} the invite file ${JSON.stringify(path)}: ${cause}`,
    2,
  );
}

export function readInviteFile(path: string): Invite {
  try {
    return parseInvite(readText(path));
  } catch (error) {
    throw fileError("read", path, error);
  }
}

/** The invite of an earlier run, if any. A file that holds anything else must not be replaced. */
export function earlierInvite(path: string, allowsCluster = false): Invite | undefined {
  try {
    const text = readText(path);
    const invite = text.trim() === "" ? undefined : parseInvite(text);
    if (invite?.kind !== "cluster" || allowsCluster) return invite;
    throw new Error("it is a cluster's. To run on that cluster, give its key file as --cluster");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw fileError("replace", path, error);
  }
}

/** Only its owner can read the file, and a reader never sees half of it. */
export function writeInviteFile(path: string, invite: Invite, prefix = ""): void {
  try {
    replaceFileSync(path, [`${prefix}${formatInvite(invite)}\n`], { mode: 0o600 });
  } catch (error) {
    throw fileError("write", path, error);
  }
}
