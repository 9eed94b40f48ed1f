/** Lists of hosts, as users of Open MPI and MPICH write them. */
import { hostname } from "node:os";
import { ipVersion } from "@chainsafe/is-ip";
import { messageOf, show } from "../../wire/errors.ts";
import { MAX_RANKS } from "../../wire/limits.ts";
import { readText } from "../storage/text_file.ts";

export interface HostEntry {
  /** As ssh takes it: `host` or `user@host`. */
  name: string;
  slots: number;
  /** The list gave no count, so it has one slot for a program and every core for a pool. */
  isBare?: boolean;
  /** The port of its ssh server. */
  port?: number;
}

const SLOT_KEYS = ["slots", "slot", "cpu", "count"];
/** The spellings of `max_slots`. As in Open MPI, it also sets `slots` if that is not given. */
const MOST_SLOTS = /^(max[_-](slots?|cpu|count)|(slots|cpu|count)[_-]max)$/;
const IGNORED_KEYS = ["ifhn", "binding"];

/** Whether the entry means this host, which needs no agent. A Slurm node always gets a step. */
export function isLocal(entry: HostEntry): boolean {
  return !("address" in entry) && entry.port === undefined &&
    ["localhost", "127.0.0.1", "::1", hostname()].includes(entry.name);
}

function slotsOf(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= MAX_RANKS) return Number(text);
  throw new TypeError(`slots must be a whole number from 1 to ${MAX_RANKS}, not ${show(text)}`);
}

function portOf(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65_535) return Number(text);
  throw new TypeError(`${show(text)} is not a port`);
}

/** One host, such as `ada@node1:4` or `node1 slots=4`. */
function parseEntry(line: string): HostEntry {
  const [first, ...settings] = line.replace(/\s+/g, " ").replace(/ ?= ?/g, "=").split(" ");
  let [, user, place] = /^(?:([^@]*)@)?(.*)$/s.exec(first)!;
  const isBare = ipVersion(place.split("%")[0]) === 6;
  const [, bracketed, plain = place, count] = isBare
    ? []
    : /^(?:\[([^\]]*)\]|([^:]*))(?::(.*))?$/.exec(place) ?? [];
  const host = bracketed ?? plain;
  let slots = count === undefined ? undefined : slotsOf(count);
  let [most, port]: (number | undefined)[] = [];
  for (const setting of settings) {
    const [, key, value] = /^([\w-]+)=(.*)$/.exec(setting) ?? [];
    if (SLOT_KEYS.includes(key?.toLowerCase())) slots = slotsOf(value);
    else if (MOST_SLOTS.test(key?.toLowerCase())) most = value === "0" ? undefined : slotsOf(value);
    else if (key === "port") port = portOf(value);
    else if (key === "user" || key === "username") user = value;
    else if (!IGNORED_KEYS.includes(key?.toLowerCase())) {
      throw new TypeError(`${show(setting)} is not a setting: write one host a line, and slots=4`);
    }
  }
  // ssh would take such a name for an option.
  if (host.startsWith("-") || user?.startsWith("-")) {
    throw new TypeError(`a name must not start with "-", as ${show(first)} does`);
  }
  const isIpv6 = ipVersion(host.split("%")[0]) === 6 && /^[\w:.%]+$/.test(host);
  if (!/^\w[\w.-]*$/.test(host) && !isIpv6) {
    throw new TypeError(`${show(host)} is not a host's name or address`);
  }
  if (user !== undefined && !/^\w[\w.-]*$/.test(user)) {
    throw new TypeError(`${show(user)} is not a user's name`);
  }
  const name = user === undefined ? host : `${user}@${host}`;
  return { name, slots: slots ?? most ?? 1, isBare: (slots ?? most) === undefined, port };
}

/** A host that is named again gets the slots of both. */
function merged(entries: HostEntry[]): HostEntry[] {
  return [...Map.groupBy(entries, ({ name, port }) => `${name} ${port}`).values()].map((same) =>
    same.reduce((a, b) => ({ ...a, slots: a.slots + b.slots, isBare: false }))
  );
}

export function parseHosts(list: unknown): HostEntry[] {
  if (!Array.isArray(list) || list.length === 0 || list.some((item) => typeof item !== "string")) {
    throw new TypeError(`"hosts" must be an array such as ["a", "b:2"], not ${show(list)}`);
  }
  return merged(list.map((item: string) => {
    try {
      return parseEntry(item.trim());
    } catch (error) {
      throw new TypeError(`Cannot use the host ${show(item)}: ${messageOf(error)}`);
    }
  }));
}

export function parseHostfile(content: string, name: string): HostEntry[] {
  const entries = content.split(/\r\n|[\r\n]/).flatMap((line, at) => {
    const text = line.replace(/#.*/, "").trim();
    try {
      return text === "" ? [] : [parseEntry(text)];
    } catch (error) {
      throw new TypeError(`${name}, line ${at + 1}: ${messageOf(error)}`);
    }
  });
  if (entries.length === 0) throw new TypeError(`${name} names no host`);
  return merged(entries);
}

export function readHostfile(path: string): HostEntry[] {
  let content: string;
  try {
    content = readText(path);
  } catch (error) {
    const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
    const cause = isMissing ? "there is no such file" : messageOf(error);
    throw new TypeError(`Cannot read the hostfile ${JSON.stringify(path)}: ${cause}`);
  }
  return parseHostfile(content, path);
}
