import { homedir } from "node:os";
import { join } from "node:path";
import process from "node:process";

/** Where Skein keeps what this user can do without, on this host. */
export function cacheFolder(env: Record<string, string | undefined> = process.env): string {
  return join(env.XDG_CACHE_HOME || join(homedir(), ".cache"), "skein");
}
