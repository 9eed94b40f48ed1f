import type { NodeRequest } from "../../runtime/hosts/host.ts";
import { HostAgent } from "../../runtime/hosts/host_agent.ts";
import type { Ending } from "../../runtime/process/launcher.ts";
import type { NodeProcess } from "../../runtime/process/node_process.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import { presentFolder } from "../../runtime/process/supervision.ts";
import { within } from "../../wire/deadline.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { HostFiles } from "../blobs/host_files.ts";
import { reapAfter } from "../children/reaper.ts";
import type { FromPoolNode, ToPoolNode } from "../node/messages.ts";

export interface PoolNodeOptions extends Pick<NodeRequest<unknown>, "module" | "v8Flags"> {
  count: number;
  output: Output;
  /** Whether the nodes need libp2p, which they then load while they wait. */
  listens: boolean;
}

export interface PoolNodeEvents {
  message(index: number, message: FromPoolNode): void;
  exited(index: number, reason: string, ending: Ending): void;
}

/**
 * The processes of one host's nodes in a pool, and the files that they inherit. They need no job, so a
 * cluster's host starts one ahead of need.
 */
export class PoolNodes {
  readonly files: HostFiles;
  readonly agent: HostAgent;
  events: PoolNodeEvents | undefined;
  private readonly processes: NodeProcess<FromPoolNode, ToPoolNode>[] = [];
  /** For each process whose tasks may start others, their tag. */
  private readonly tags = new Map<number, string>();
  private readonly cwd = presentFolder();
  private reaping: Promise<unknown> = Promise.resolve();
  /** For each node that has been asked to save its tasks, what to call when it has. */
  private readonly whenSaved = new Map<number, () => void>();
  isSaving = false;

  constructor(private readonly options: PoolNodeOptions) {
    this.files = new HostFiles(options.count);
    this.agent = new HostAgent(options.output);
  }

  /** Starts a node's process, unless it has one. */
  spawn(index: number): void {
    if (this.processes[index]?.isAlive) return;
    const { module, v8Flags, listens } = this.options;
    this.processes[index] = this.agent.startNode({
      entry: "pool_node",
      module,
      v8Flags,
      cwd: this.cwd,
      inherits: this.files.descriptorsFor(index),
      message: (message) => {
        if (message.type !== "saved") this.events?.message(index, message);
        else if (this.whenSaved.has(index)) this.whenSaved.get(index)!();
        // A node that was not asked to save has had a SIGTERM of its own.
        else this.send(index, { type: "leave" });
      },
      exited: (reason, ending) => {
        const tag = this.tags.get(index);
        if (this.tags.delete(index)) this.reaping = Promise.all([this.reaping, reapAfter(tag!)]);
        this.events?.exited(index, reason, ending!);
      },
    });
    if (listens) this.send(index, { type: "prepare" });
  }

  /** The tag for what the tasks of a node's present process start. */
  childTag(index: number): string {
    if (!this.tags.has(index)) this.tags.set(index, `${crypto.randomUUID().slice(-12)}.`);
    return this.tags.get(index)!;
  }

  send(index: number, message: ToPoolNode): void {
    this.processes[index]?.send(message);
  }

  broadcast(message: ToPoolNode): void {
    for (const process of this.processes) process.send(message);
  }

  kill(index: number): void {
    this.processes[index].kill();
  }

  /** Resolves once these nodes have ended, or after a short while. */
  awaitEnd(indexes = [...this.processes.keys()]): Promise<unknown> {
    return within(
      LEAVE_GRACE_MS,
      Promise.all(indexes.map((index) => this.processes[index].closed)),
    );
  }

  /** Stops these nodes' workers. Resolves once their tasks have saved their checkpoints, or in time. */
  async saveTasks(indexes: number[], graceMs: number): Promise<void> {
    const saved = Promise.all(indexes.map((index) =>
      new Promise<void>((resolve) => {
        this.whenSaved.set(index, resolve);
        this.processes[index].closed.then(resolve);
        this.send(index, { type: "save" });
      })
    ));
    await within(LEAVE_GRACE_MS, saved);
    // A node that is frozen never answers, and is waited for only if it is known to have to save.
    if (this.isSaving) await within(graceMs, saved);
  }

  /** Ends the nodes, and whatever their tasks have started. The files stay open. */
  async close(): Promise<void> {
    await this.agent.close();
    await this.reaping;
  }
}
