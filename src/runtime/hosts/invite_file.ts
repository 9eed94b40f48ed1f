import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import process from "node:process";
import { formatInvite, type Invite, parseInvite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";

function fileError(action: string, path: string, error: unknown): JobFailedError {
  const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
  const missing = action === "read" ? "there is no such file" : "its folder does not exist";
  const cause = isMissing ? missing : messageOf(error);
  return new JobFailedError(
    `Cannot ${action} the invite file ${JSON.stringify(path)}: ${cause}`,
    2,
  );
}

/** Text as any editor saves it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const isLittle = bytes[0] === 0xff || (bytes.length > 1 && bytes[1] === 0 && bytes[0] !== 0);
  const isBig = bytes[0] === 0xfe || bytes[0] === 0;
  return new TextDecoder(isLittle ? "utf-16le" : isBig ? "utf-16be" : "utf-8").decode(bytes);
}

export function readInviteFile(path: string): Invite {
  try {
    return parseInvite(decodeText(readFileSync(path)));
  } catch (error) {
    throw fileError("read", path, error);
  }
}

/** The invite of an earlier run, if any. A file that holds anything else must not be replaced. */
export function earlierInvite(path: string): Invite | undefined {
  try {
    const text = decodeText(readFileSync(path));
    return text.trim() === "" ? undefined : parseInvite(text);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw fileError("replace", path, error);
  }
}

/** Only its owner can read the file, and a reader never sees half of it. */
export function writeInviteFile(path: string, invite: Invite, prefix = ""): void {
  const temporary = `${path}.${process.pid}.tmp`;
  try {
    writeFileSync(temporary, `${prefix}${formatInvite(invite)}\n`, { mode: 0o600 });
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw fileError("write", path, error);
  }
}
