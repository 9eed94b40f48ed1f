/** What the master's node tells all the others, and what `skein status` and the dashboard show. */
import { previewOfAccumulator, type Statistics } from "../stats/estimates.ts";
import type { ActorId, NodeId } from "../wire/ids.ts";
import type { AwaitedTask, Host, Progress, SetAside } from "./protocol.ts";

/** How a node introduces itself and its host. */
export interface Profile extends Host {
  zone?: string;
  workers: number;
  /**
   * Whether the node can be the leader. A tab cannot, and in an open pool only the starter's can.
   */
  canLead: boolean;
}

/** Its `id` tells apart hosts of one name, and lasts as long as the command on that host. */
export interface HostStatus extends Pick<Profile, "id" | "name" | "zone" | "workers"> {
  nodes: number;
  /** How many tasks its present nodes have finished since the present master took over. */
  tasks: number;
  hasMaster: boolean;
  setAside?: SetAside;
}

export interface PoolEvent {
  /** Milliseconds since 1970, by the master's clock. */
  atMs: number;
  type: "joined" | "left" | "lost" | "master";
  host: string;
  hostId: string;
}

export interface Warning {
  text: string;
  /** The host that it is about, if any. */
  hostId?: string;
}

export interface PoolStatus extends Progress, Statistics {
  job: string;
  /** The running result, shortened. */
  preview: string;
  awaited?: AwaitedTask;
  hosts: HostStatus[];
  /** The latest joins, losses and changes of master, oldest first. */
  events: PoolEvent[];
  /** The latest warnings, oldest first, if there are any. */
  warnings?: Warning[];
}

/** A leader's claim to lead. Of two claims the higher term wins, and then the lower actor id. */
export interface LeaderAnnouncement {
  term: number;
  master: ActorId;
  /** Who takes over, in this order. */
  successors: NodeId[];
  /** One of the starter's nodes, if that host is present. */
  starter?: NodeId;
  folded: number;
  status: PoolStatus;
}

/** A host's name, and the start of its id if another of the hosts has the same name. */
export function labelOf({ id, name }: Host, hosts: Host[]): string {
  return hosts.some((other) => other.name === name && other.id !== id)
    ? `${name}#${id.slice(0, 4)}`
    : name;
}

export function supersedes(a: LeaderAnnouncement, b: LeaderAnnouncement): boolean {
  return a.term > b.term || (a.term === b.term && a.master < b.master);
}

export function progressOf(progress: Progress): Progress {
  const { done, total, workers, losses, estimates, quantiles, rows } = progress;
  const figures = { ...estimates && { estimates }, ...quantiles && { quantiles } };
  return { done, total, workers, losses, ...figures, ...rows && { rows } };
}

export const PREVIEW_ITEMS = 8;

/** The preview of a list, from those of its first items. */
export function listPreview(items: string[]): string {
  return `[${items.map((item, at) => at < PREVIEW_ITEMS ? item : "…").join(", ")}]`;
}

/** A line about a value, at a cost that does not grow with the value. */
export function preview(value: unknown, depth = 0): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 80));
  if (typeof value !== "object" || value === null || value instanceof Date) {
    return String(value).slice(0, 80);
  }
  const accumulator = previewOfAccumulator(value);
  if (accumulator !== undefined) return accumulator;
  if (depth > 1) return "…";
  const isList = Symbol.iterator in value;
  const items: string[] = [];
  for (const item of isList ? value as Iterable<unknown> : Object.keys(value)) {
    if (items.length === PREVIEW_ITEMS) {
      items.push("…");
      break;
    }
    items.push(
      isList
        ? preview(item, depth + 1)
        : `${item}: ${preview(Reflect.get(value, item as string), depth + 1)}`,
    );
  }
  return isList ? `[${items.join(", ")}]` : `{ ${items.join(", ")} }`;
}

export function formatDuration(ms: number): string {
  const seconds = Math.ceil(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
