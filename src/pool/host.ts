import { availableParallelism } from "node:os";
import { checkKeys } from "../mpi/options.ts";
import { locate } from "../runtime/modules.ts";
import { NodeProcess, type Output, STANDARD_OUTPUT } from "../runtime/node_process.ts";
import { blockOf } from "../runtime/placement.ts";
import {
  checkArgs,
  checkDuration,
  checkNotNested,
  checkTimeout,
  notify,
  pickOne,
  shellWord,
  startChaos,
} from "../runtime/supervision.ts";
import { LOOPBACK, splitMultiaddr, toMultiaddr, withPort } from "../transport/address.ts";
import { type Invite, newSecret } from "../transport/invite.ts";
import { checkInteger, messageOf } from "../wire/errors.ts";
import type { NodeId } from "../wire/ids.ts";
import { LEAVE_GRACE_MS, MAX_RANKS_PER_NODE } from "../wire/limits.ts";
import { counted, Display } from "./display.ts";
import { earlierInvite, writeInviteFile } from "./invite_file.ts";
import type { FromPoolNode, ToPoolNode } from "./pool_node.ts";
import type { JobOutcome, Progress } from "./protocol.ts";
import type { RunJobOptions } from "./run_job.ts";

const KEYS = [
  "workers",
  "nodes",
  "seed",
  "args",
  "inviteFile",
  "listen",
  "failureTimeoutMs",
  "chaosMs",
  "onProgress",
  "progress",
  "signal",
];
const DEFAULT_INVITE_FILE = "skein.invite";
const MAX_FALSE_STARTS = 3;
const LONELY_MS = 1500;

export type HostOutcome = JobOutcome | { status: "left" };

/** A place for a node on this host. When its process ends, another takes it. */
interface Slot {
  workers: number;
  child?: NodeProcess<FromPoolNode, ToPoolNode>;
  /** Set once the process has joined. */
  id?: NodeId;
  falseStarts: number;
}

/** Supervises this host's nodes in a pool, whether it starts the pool or joins one. */
export class PoolHost {
  private readonly slots: Slot[];
  private readonly display: Display | undefined;
  private readonly output: Output;
  private readonly over = Promise.withResolvers<HostOutcome>();
  private readonly cleanUps: (() => void)[] = [];
  private isEnding = false;
  private lonelySinceMs: number | undefined;
  private hasSaidLonely = false;

  private constructor(
    private readonly options: RunJobOptions,
    private readonly founding: Omit<ToPoolNode & { type: "found" }, "workers"> | undefined,
    private invite: Invite | undefined,
  ) {
    const { workers, nodes } = sizes(options);
    const counts = new Array<number>(nodes).fill(0);
    for (let worker = 0; worker < workers; worker++) counts[blockOf(worker, workers, nodes)]++;
    if (founding && options.chaosMs !== undefined && nodes === 1) counts.unshift(0);
    this.slots = counts.map((workers) => ({ workers, falseStarts: 0 }));
    this.display = options.progress ? new Display() : undefined;
    this.output = this.display ?? STANDARD_OUTPUT;
  }

  static starting(module: string | URL, options: RunJobOptions): PoolHost {
    checkNotNested("runJob");
    checkKeys("runJob", options, KEYS);
    const { workers, nodes } = sizes(options);
    const seed = checkInteger("The seed", options.seed ?? 0, 0, Number.MAX_SAFE_INTEGER);
    const spec = { ...locate(module), args: checkArgs(options.args), seed };
    if (options.chaosMs !== undefined) checkDuration("The chaos interval", options.chaosMs, 1);
    const needsJoiners = workers === 0 || options.listen !== undefined;
    const inviteFile = options.inviteFile ?? (needsJoiners ? DEFAULT_INVITE_FILE : undefined);
    const earlier = inviteFile === undefined ? undefined : earlierInvite(inviteFile);
    let listen = options.listen === undefined ? LOOPBACK : toMultiaddr(options.listen);
    if (earlier !== undefined && splitMultiaddr(listen).port === 0) {
      listen = withPort(listen, splitMultiaddr(earlier.addresses[0]).port);
    }
    const isAlone = nodes === 1 && inviteFile === undefined && options.chaosMs === undefined;
    const door = isAlone ? undefined : { secret: earlier?.secret ?? newSecret(), listen };
    const timeoutMs = checkTimeout(options.failureTimeoutMs);
    return new PoolHost(
      { ...options, inviteFile },
      { type: "found", spec, timeoutMs, door },
      undefined,
    );
  }

  static joining(invite: Invite, options: Pick<RunJobOptions, "workers" | "listen">): PoolHost {
    return new PoolHost(options, undefined, invite);
  }

  /** Resolves when this host's part is over and all its processes have ended. */
  async run(): Promise<HostOutcome> {
    const { signal, chaosMs } = this.options;
    signal?.throwIfAborted();
    const stop = (): void => this.stop();
    signal?.addEventListener("abort", stop);
    try {
      for (const slot of this.slots) this.spawn(slot);
      if (chaosMs !== undefined) this.cleanUps.push(startChaos(chaosMs, () => this.strike()));
      const outcome = await this.over.promise;
      if (outcome.status === "done" && outcome.failed.length > 0) {
        const [{ index, message }] = outcome.failed;
        this.say(
          `warning: the result leaves out ${counted(outcome.failed.length, "task")} that failed. ` +
            `Task ${index}: ${message.split("\n")[0]}`,
        );
      }
      return outcome;
    } finally {
      this.isEnding = true;
      signal?.removeEventListener("abort", stop);
      for (const cleanUp of this.cleanUps) cleanUp();
      this.display?.close();
      await Promise.all(this.slots.map(({ child }) => child?.kill()));
    }
  }

  /** Stops the job on every host. */
  stop(): void {
    this.slots[0].child?.send({ type: "stop" });
    this.endWithin({ status: "stopped" });
  }

  /** Hands back this host's work, and lets the job go on without it. */
  leave(): void {
    if (this.founding !== undefined) return this.stop();
    for (const { child } of this.slots) child?.send({ type: "leave" });
    this.endWithin({ status: "left" });
  }

  private endWithin(outcome: HostOutcome): void {
    this.isEnding = true;
    const timer = setTimeout(() => this.over.resolve(outcome), LEAVE_GRACE_MS);
    this.cleanUps.push(() => clearTimeout(timer));
    Promise.all(this.slots.map(({ child }) => child?.closed)).then(() =>
      this.over.resolve(outcome)
    );
  }

  private isFounder(slot: Slot): boolean {
    return this.founding !== undefined && slot === this.slots[0];
  }

  private spawn(slot: Slot): void {
    slot.id = undefined;
    const child: Slot["child"] = slot.child = new NodeProcess({
      entry: new URL("./pool_node.ts", import.meta.url),
      module: this.founding?.spec.module,
      output: this.output,
      message: (message) => slot.child === child && this.receive(slot, message),
      exited: (reason) => this.exited(slot, reason),
    });
    if (this.isFounder(slot)) child.send({ ...this.founding!, workers: slot.workers });
    else if (this.invite === undefined) child.send({ type: "prepare" });
    else this.join(slot);
  }

  private join({ child, workers }: Slot): void {
    const { founding, options } = this;
    const given = options.listen === undefined ? undefined : toMultiaddr(options.listen);
    const listen = founding === undefined ? given : withPort(given ?? LOOPBACK, 0);
    child!.send({ type: "join", invite: this.invite!, listen, workers });
  }

  private receive(slot: Slot, message: FromPoolNode): void {
    switch (message.type) {
      case "ready":
        slot.id = message.id;
        slot.falseStarts = 0;
        if (this.isFounder(slot)) this.open(message.addresses);
        else if (this.founding === undefined) {
          this.say(`joined with ${counted(slot.workers, "worker")}`);
        }
        return;
      case "progress":
        return this.progress(message.progress);
      case "outcome":
        // The founder has the outcome only once it has told the other hosts.
        if (this.founding === undefined || this.isFounder(slot)) this.over.resolve(message.outcome);
        return;
      case "failed":
        return this.fail(message.message);
      case "unusable":
        // The master finds the same fault, and ends the job properly.
        if (this.founding === undefined) this.fail(message.message);
        else this.cleanUps.push(delay(() => this.fail(message.message)));
        return;
      case "spent":
        this.say(`a node is being replaced: ${message.reason}`);
        return void slot.child!.kill();
    }
  }

  private open(addresses: string[]): void {
    const { door } = this.founding!;
    const { inviteFile } = this.options;
    if (door === undefined) return;
    this.invite = { secret: door.secret, addresses };
    for (const slot of this.slots.slice(1)) this.join(slot);
    if (inviteFile === undefined) return;
    try {
      writeInviteFile(inviteFile, this.invite);
      this.say(`others can join with: skein join --invite-file ${shellWord(inviteFile)}`);
    } catch (error) {
      this.over.resolve({ status: "failed", message: messageOf(error), exitCode: 2 });
    }
  }

  private progress(progress: Progress): void {
    if (this.isEnding) return;
    this.display?.update(progress);
    try {
      this.options.onProgress?.(progress);
    } catch (error) {
      this.over.reject(error);
    }
    const nowMs = performance.now();
    const isLonely = progress.workers === 0 && this.slots.every(({ workers }) => workers === 0);
    this.lonelySinceMs = isLonely ? this.lonelySinceMs ?? nowMs : undefined;
    const shouldSay = nowMs - (this.lonelySinceMs ?? nowMs) > LONELY_MS;
    if (shouldSay && !this.hasSaidLonely) this.say("there are no workers; waiting for one to join");
    this.hasSaidLonely = shouldSay;
  }

  private exited(slot: Slot, reason: string): void {
    if (this.isEnding) return;
    if (this.isFounder(slot)) return this.fail(`The master's node ${reason}`);
    if (
      slot.id === undefined && !reason.includes("SIGKILL") && ++slot.falseStarts >= MAX_FALSE_STARTS
    ) {
      return this.fail(`A node cannot start: it ${reason}`);
    }
    for (const { child } of this.slots) {
      if (slot.id !== undefined) child?.send({ type: "dead", node: slot.id });
    }
    if (this.founding !== undefined) this.say(`a node ${reason}; starting another`);
    this.spawn(slot);
  }

  /** Waits while a replacement is still starting, so that the job is sure to get on. */
  private strike(): void {
    if (this.slots.every(({ id }) => id !== undefined)) pickOne(this.slots.slice(1))?.child?.kill();
  }

  private fail(message: string): void {
    this.over.resolve({ status: "failed", message, exitCode: 1 });
  }

  private say(line: string): void {
    notify(this.output, line);
  }
}

function delay(callback: () => void): () => void {
  const timer = setTimeout(callback, LEAVE_GRACE_MS);
  return () => clearTimeout(timer);
}

function sizes(options: RunJobOptions): { workers: number; nodes: number } {
  const nodes = checkInteger("The number of nodes", options.nodes ?? 1, 1, 1024);
  const most = nodes * (MAX_RANKS_PER_NODE - 1);
  const usual = Math.max(nodes, Math.min(availableParallelism(), most));
  return {
    nodes,
    workers: checkInteger("The number of workers", options.workers ?? usual, 0, most),
  };
}
