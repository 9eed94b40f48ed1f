/** What a supervisor and its agent on another host say to each other. */
import type { ListenAddresses } from "../../transport/address.ts";
import type { Output } from "../process/stdio.ts";

/** What an agent first says of its host. */
export interface Offer {
  type: "offer";
  name: string;
  slots: number;
  /** Where the host's nodes listen, unless the supervisor says otherwise. */
  listening: ListenAddresses;
  /** The supervisor's address, as this host sees it. */
  caller?: string;
}

/** How a host is to take part in a pool. */
export interface PoolRequest {
  invite: string;
  name: string;
  /** Default: one for each core. */
  workers?: number;
  nodes: number;
  python?: string;
  listening: ListenAddresses;
}

/** Why a host is out of a pool: the job is over, the host cannot run it, or it may come back. */
export type PoolEnding = { status: "over" } | { status: "unusable" | "lost"; reason: string };

/** Joins a pool. The command passes it in, since this layer cannot import the pool's code. */
export type JoinPool = (
  request: PoolRequest,
  output: Output,
) => { ended: Promise<PoolEnding>; leave(): void; holdOutput(isHeld: boolean): void };

export type FromAgent =
  | Offer
  /** The host has been asked to leave, and starts no more nodes. */
  | { type: "leaving" }
  | { type: "poolEnded"; ending: PoolEnding }
  | { type: "message"; node: number; message: unknown }
  | { type: "exited"; node: number; reason: string }
  | { type: "stdout" | "stderr"; lines: Uint8Array };

export type ToAgent =
  | {
    type: "start";
    node: number;
    env?: Record<string, string>;
    cwd?: string;
    isCompiled?: boolean;
  }
  | { type: "post"; node: number; message: unknown }
  | { type: "pool"; request: PoolRequest }
  | { type: "kill"; node: number }
  /** The reader of the supervisor's output is behind, or has caught up. */
  | { type: "holdOutput"; isHeld: boolean }
  | { type: "end"; exitCode: number };
