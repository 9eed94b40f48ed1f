/** Decides which of a host's paths a module may use. */
import { existsSync, realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, posix, relative, sep } from "node:path";
import { shellWord } from "../../runtime/process/shell_word.ts";

export interface FileAccess {
  /** The real path of the program's folder. */
  root: string;
  /** What the program calls that folder. On a cluster it is not `root`. */
  name: string;
  /** The real paths of what else it may read, and of what it may also write. */
  readable: string[];
  writable: string[];
}

/** "look" only asks whether something is there, which is allowed of the folders on the way too. */
export type Use = "look" | "read" | "write";

/** A path that the program may not use. The message says so to the user. */
export class Refusal extends Error {}

function isWithin(folder: string, path: string): boolean {
  const way = relative(folder, path);
  return way !== ".." && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

/** Follows links as far as the path exists. */
function resolved(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  return dirname(path) === path ? path : join(resolved(dirname(path)), basename(path));
}

/**
 * The real path for one of the program's. Only its last part can be a link, and it is one only if
 * `follows` is false or the link leads nowhere. So the caller must not follow that.
 */
export function realPath(access: FileAccess, given: string, use: Use, follows: boolean): string {
  const { root, name, readable, writable } = access;
  const named = posix.normalize(given);
  const way = posix.relative(name, named);
  const isInside = way !== ".." && !way.startsWith("../");
  const verb = use === "write" ? "write" : "read";
  const path = isInside ? join(root, way) : named;
  const real = follows ? resolved(path) : join(resolved(dirname(path)), basename(path));
  const granted = [root, ...writable, ...use === "write" ? [] : readable];
  if (granted.some((place) => isWithin(place, real) || (use === "look" && isWithin(real, place)))) {
    return real;
  }
  const refusal = `the program may not ${verb} ${named}, which is outside its folder`;
  // Where a link leads on a cluster's host is not for the program's owner to see.
  if (name !== root) throw new Refusal(`${refusal}. Ship it with --file, and use a relative path`);
  throw new Refusal(
    `${refusal}. Give --allow-${verb} ${shellWord(existsSync(real) ? real : dirname(real))}`,
  );
}

/** What the program calls a real path. */
export function givenPath({ root, name }: FileAccess, real: string): string {
  return isWithin(root, real) ? posix.join(name, ...relative(root, real).split(sep)) : real;
}
