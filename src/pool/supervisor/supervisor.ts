import { NodeProcess } from "../../runtime/process/node_process.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { removeAbandonedFolders } from "../../runtime/sandbox/private_folder.ts";
import { guarded } from "../../runtime/process/stdio.ts";
import {
  checkNotNested,
  onStatusSignal,
  pickOne,
  startChaos,
} from "../../runtime/process/supervision.ts";
import { forNthNode, isWebSocket, LOOPBACK, splitMultiaddr } from "../../transport/address.ts";
import type { Invite } from "../../transport/invite.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { counted } from "./progress_display.ts";
import type { SupervisorSettings } from "./settings.ts";
import { HostFiles } from "../blobs/host_files.ts";
import { JobState } from "./job_state.ts";
import type { LaunchedHosts, LaunchedSettings } from "./launched_hosts.ts";
import { Reporter } from "./reporter.ts";
import type { FromPoolNode, ToPoolNode } from "../node/node.entry.ts";
import type { ActorCommand, JobOutcome } from "../protocol.ts";
import { progressOf } from "../status.ts";

const MAX_FALSE_STARTS = 3;
/** After this many, a task may be what ends the nodes, and only a process for each worker can tell. */
const MAX_CRASHES = 2;
const SLOW_START_MS = 5000;
const INVITE_CONTACTS = 4;
/** With this much room for new objects, a thread starts without collecting garbage. */
const NODE_V8_FLAGS = "--min-semi-space-size=8";

export type HostOutcome = JobOutcome | { status: "left" };

/** A place for a node on this host. When its process ends, another takes it. */
interface Slot {
  workers: number;
  child?: NodeProcess<FromPoolNode, ToPoolNode>;
  state: "loading" | "starting" | "ready";
  id?: NodeId;
  addresses: string[];
  formerPort?: number;
  formerTabPort?: number;
  /** Where its last node found the rest of the pool. */
  destination?: string[][];
  falseStarts: number;
  isRetiring?: boolean;
  isStruck?: boolean;
}

/** Supervises this host's nodes in a pool, whether it starts the pool or joins one. */
export class PoolSupervisor {
  readonly narrator: Reporter;
  /** Are given every message from this host's nodes, after it has been dealt with. */
  readonly listeners = new Set<(message: FromPoolNode) => void>();
  /** Whether it is out of the pool because the job has ended, or because it cannot run the job. */
  hasHeardEnd = false;
  isUnusable = false;
  private launched: LaunchedHosts | undefined;
  private readonly slots: Slot[];
  private readonly files: HostFiles;
  private readonly keeper: JobState;
  private readonly over = Promise.withResolvers<HostOutcome>();
  private readonly cleanUps: (() => void)[] = [];
  private bundled: Awaited<ReturnType<JobState["bundle"]>> | undefined;
  private bundling: Promise<void> | undefined;
  /** Where other nodes were last known to be. */
  private contacts: string[][] = [];
  private leader: Slot | undefined;
  /** Whether the master being on this host is no news. */
  private hasLed: boolean;
  private hasHeir = false;
  private hasBeenReady = false;
  private isEnding = false;
  private losses = 0;
  private crashes = 0;
  private strikes = 0;
  private doneAtStrike = 0;

  constructor(private readonly settings: SupervisorSettings) {
    checkNotNested(settings.starter?.spec.isOpen ? "openPool" : "runJob");
    this.slots = settings.workers.map((workers) => ({
      workers,
      state: "loading",
      addresses: [],
      falseStarts: 0,
    }));
    this.slots[0].formerPort = settings.formerPort;
    this.hasLed = settings.starter !== undefined;
    settings.signal?.throwIfAborted();
    this.files = new HostFiles(this.slots.length);
    this.keeper = new JobState(settings, this.files);
    this.narrator = new Reporter(settings);
  }

  /** An invite with the addresses of some present members, this host's first. */
  get invite(): Invite | undefined {
    const lists = [this.slots[0].addresses, ...this.contacts].filter(({ length }) => length > 0);
    const distinct = [...new Map(lists.map((list) => [list.join(), list])).values()];
    return this.settings.door &&
      { secret: this.settings.door.secret, addresses: distinct.slice(0, INVITE_CONTACTS).flat() };
  }

  /** Resolves when this host's part is over and all its processes have ended. */
  async run(): Promise<HostOutcome> {
    const { signal, chaosMs } = this.settings;
    const stop = (): void => this.end({ status: "stopped" });
    signal?.addEventListener("abort", stop);
    this.cleanUps.push(onStatusSignal(() => this.narrator.sayStatus()));
    let outcome: HostOutcome = { status: "stopped" };
    try {
      this.bundling = this.keeper.bundle().then(async (bundled) => {
        if (this.settings.launched) await this.launch(this.settings.launched);
        this.bundled = bundled;
      });
      for (const slot of this.slots) this.spawn(slot);
      // On the starter, a job that does not even load is better explained by its planner.
      if (this.settings.starter) this.bundling.catch(() => {});
      else this.guard(() => this.bundling!.then(() => this.startWaiting()));
      if (chaosMs !== undefined) this.cleanUps.push(startChaos(chaosMs, () => this.strike()));
      outcome = await this.over.promise;
    } finally {
      this.isEnding = true;
      signal?.removeEventListener("abort", stop);
      for (const cleanUp of this.cleanUps) cleanUp();
      await Promise.all([...this.slots.map(({ child }) => child?.kill()), this.launched?.close(0)]);
      if (!this.settings.starter) removeAbandonedFolders();
      outcome = await this.conclude(outcome).finally(() => this.files.close());
    }
    return outcome;
  }

  /** Ends the job on every host. */
  end(outcome: JobOutcome): void {
    // A node that is being replaced passes this on once it has joined.
    const slot = this.slots.find(({ state }) => state === "ready") ??
      this.slots.find(({ state }) => state === "starting" && this.hasBeenReady);
    slot?.child?.send({ type: "end", outcome });
    this.endWithin(outcome, slot === undefined ? [] : [slot]);
  }

  /** Hands back this host's work, and lets the job go on without it. */
  leave(outcome: HostOutcome = { status: "left" }): void {
    if (this.isEnding) return;
    for (const { child } of this.slots) child?.send({ type: "leave" });
    this.endWithin(outcome, this.slots);
  }

  /** Passes an order to the master, if it is on this host. */
  order(order: ActorCommand): void {
    this.leader?.child?.send({ type: "order", order });
  }

  private async conclude(outcome: HostOutcome): Promise<HostOutcome> {
    const finished = outcome.status === "done" ? this.keeper.finish(outcome) : undefined;
    this.narrator.close(finished?.failed);
    // A result is worth more than its journal, and an earlier failure to write has been reported.
    await this.keeper.close().catch((error) => {
      if (outcome.status !== "failed") this.narrator.say(messageOf(error));
    });
    return finished ?? outcome;
  }

  private async launch(settings: LaunchedSettings): Promise<void> {
    const { LaunchedHosts } = await import("./launched_hosts.ts");
    if (this.isEnding) return;
    this.launched = new LaunchedHosts(settings, this.narrator.output, (reason) => {
      const { workers, inviteFile } = this.settings;
      if (inviteFile !== undefined || workers.some((count) => count > 0)) return;
      this.end({ status: "failed", message: `No host can run the job. ${reason}`, exitCode: 1 });
    });
    const seen = await this.launched.start();
    this.settings.door!.listen = settings.listening.listen ?? seen ?? LOOPBACK;
  }

  private endWithin(outcome: HostOutcome, waitedFor: Slot[]): void {
    this.isEnding = true;
    const timer = setTimeout(() => this.over.resolve(outcome), LEAVE_GRACE_MS);
    this.cleanUps.push(() => clearTimeout(timer));
    Promise.all(waitedFor.map(({ child }) => child?.closed)).then(() => this.over.resolve(outcome));
  }

  /** Whatever goes wrong in the supervisor takes this host out of the pool. */
  private async guard(work: () => unknown): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (!(error instanceof JobFailedError)) this.over.reject(error);
      else this.leave({ status: "failed", message: error.message, exitCode: error.exitCode });
    }
  }

  private spawn(slot: Slot): void {
    const { starter, door } = this.settings;
    Object.assign(slot, { state: "loading", id: undefined, isRetiring: false, isStruck: false });
    const child: Slot["child"] = slot.child = new NodeProcess({
      entry: ownFile("pool_node"),
      module: starter?.module,
      v8Flags: NODE_V8_FLAGS,
      inherits: this.files.descriptorsFor(this.slots.indexOf(slot)),
      output: starter ? this.narrator.output : guarded(this.narrator.output),
      message: (message) => slot.child === child && this.guard(() => this.receive(slot, message)),
      exited: (reason) => this.guard(() => this.exited(slot, reason)),
    });
    if (starter && !this.keeper.manifest && slot === this.slots[0]) {
      const { module, spec, ships } = starter;
      const request = { module, spec, isCompared: ships || this.settings.journal !== undefined };
      child.send({ type: "plan", request, hasWorkers: slot.workers > 0 });
      const timer = setTimeout(
        () =>
          this.keeper.manifest ??
            this.narrator.say(`still loading ${starter.spec.name} and evaluating its tasks`),
        SLOW_START_MS,
      );
      this.cleanUps.push(() => clearTimeout(timer));
    }
    if (door !== undefined) child.send({ type: "prepare" });
    this.startWaiting();
  }

  /** While no node of this host is in the pool, one goes ahead, so that they do not each found one. */
  private startWaiting(): void {
    const { settings, keeper, slots, bundled } = this;
    if (bundled === undefined || (settings.starter && !keeper.manifest) || this.isEnding) return;
    const siblings = slots.filter(({ state }) => state === "ready").map(({ addresses }) =>
      addresses
    );
    for (const [at, slot] of slots.entries()) {
      if (
        slot.state !== "loading" ||
        (siblings.length === 0 && slots.some(({ state }) => state === "starting"))
      ) continue;
      const known = [...slot.destination ?? siblings, ...this.contacts, settings.addresses];
      const own = new Set(slot.addresses);
      const { door, name, zone, starter } = settings;
      slot.state = "starting";
      keeper.prepare(at);
      slot.child!.send({
        type: "start",
        manifest: keeper.manifest,
        snapshot: keeper.snapshot,
        losses: this.losses,
        door: door && forNthNode(door, at),
        formerPort: slot.formerPort,
        formerTabPort: slot.formerTabPort,
        confinement: bundled.confinement,
        isolates: this.crashes >= MAX_CRASHES,
        profile: {
          name,
          zone,
          workers: slot.workers,
          canLead: true,
          isStarter: starter !== undefined,
        },
        addresses: [...new Set((slot.destination ?? known).flat())].filter((address) =>
          !own.has(address)
        ),
        lost: known,
      });
      slot.destination = undefined;
    }
  }

  private async receive(slot: Slot, message: FromPoolNode): Promise<void> {
    const { keeper, narrator } = this;
    if (message.type === "outcome") {
      // A joiner may hear of the end before it has fetched the job.
      keeper.manifest ??= message.manifest;
      this.hasHeardEnd = true;
      // A node of this host that ends the job speaks up once it has told the other hosts.
      const teller = this.slots.find(({ id }) => id === message.from);
      if (teller === undefined || teller === slot) this.over.resolve(message.outcome);
      else this.endWithin(message.outcome, [teller]);
    }
    if (message.type === "snapshot") {
      return await keeper.keep(message.snapshot, this.slots.indexOf(slot));
    }
    if (this.isEnding) return;
    switch (message.type) {
      case "planned":
        await this.bundling;
        keeper.plan(message, this.bundled!.code, this.bundled!.source);
        if (keeper.snapshot) {
          narrator.say(
            `resuming from the journal, with ${counted(keeper.snapshot.done, "task")} done`,
          );
        }
        return this.startWaiting();
      case "started":
        Object.assign(slot, { id: message.id, addresses: message.addresses });
        slot.formerTabPort = message.addresses.filter(isWebSocket).map(splitMultiaddr)[0]?.port;
        if (!this.settings.door?.announce) {
          slot.formerPort = message.addresses[0] && splitMultiaddr(message.addresses[0]).port ||
            undefined;
        }
        break;
      case "ready":
        this.ready(slot, message);
        break;
      case "leading":
        if (!this.hasLed) narrator.say("the master is now on this host");
        this.hasLed = true;
        this.leader = slot;
        break;
      case "progress":
        narrator.progress(message.progress);
        break;
      case "status": {
        this.contacts = message.contacts;
        this.hasHeir = message.hasHeir;
        narrator.status(message.status);
        this.losses = Math.max(this.losses, message.status.losses);
        if (slot === this.leader && !message.isLeading) {
          [this.leader, this.hasLed] = [undefined, false];
        }
        if (this.leader === undefined) narrator.progress(progressOf(message.status));
        if (this.hasBeenReady && this.invite) narrator.invite(this.invite);
        break;
      }
      case "failed":
        throw new JobFailedError(message.message, message.exitCode);
      case "unusable":
        this.isUnusable = keeper.manifest !== undefined;
        throw new JobFailedError(message.message);
      case "spent":
        narrator.say(`a node is starting afresh: ${message.reason}`);
        Object.assign(slot, { destination: message.addresses, isRetiring: true });
        slot.child!.kill();
    }
    for (const listener of this.listeners) listener(message);
  }

  private ready(slot: Slot, { manifest }: FromPoolNode & { type: "ready" }): void {
    this.keeper.manifest = manifest;
    Object.assign(slot, { state: "ready", falseStarts: 0 });
    for (const other of this.slots) {
      if (other !== slot) other.child?.send({ type: "sibling", addresses: slot.addresses });
    }
    if (!this.settings.starter && !this.settings.output && !this.hasBeenReady) {
      this.narrator.say(`joined ${manifest.spec.name} with ${counted(slot.workers, "worker")}`);
    }
    this.hasBeenReady = true;
    this.launched?.invite(() => this.invite!);
    if (this.invite) this.narrator.invite(this.invite);
    this.startWaiting();
  }

  private exited(slot: Slot, reason: string): void {
    if (this.isEnding) return;
    if (
      slot.state !== "ready" && !reason.includes("SIGKILL") &&
      ++slot.falseStarts >= MAX_FALSE_STARTS
    ) {
      throw new JobFailedError(`A node cannot start: it ${reason}`);
    }
    if (!slot.isRetiring && !slot.isStruck && !reason.endsWith("status 0")) this.crashes++;
    const { id } = slot;
    if (id !== undefined) {
      for (const { child } of this.slots) child?.send({ type: "dead", node: id });
    }
    // Whoever asked for chaos without progress knows of the kills, and has `onProgress` to count them.
    if (!slot.isRetiring && (!slot.isStruck || this.settings.progress)) {
      this.narrator.say(
        `${slot === this.leader ? "the master's" : "a"} node ${reason}; starting another`,
      );
    }
    if (slot === this.leader) this.leader = undefined;
    if (this.slots.length === 1) this.losses++;
    this.hasHeir = false;
    this.spawn(slot);
  }

  /** Waits until the state is redundant again. Every third strike, from the first, is at the master. */
  private strike(): void {
    const { slots, leader } = this;
    if (slots.some(({ state }) => state !== "ready") || (slots.length > 1 && !this.hasHeir)) return;
    if ((this.keeper.snapshot?.done ?? 0) === this.doneAtStrike && slots.length === 1) return;
    this.doneAtStrike = this.keeper.snapshot?.done ?? 0;
    const victim = this.strikes++ % 3 === 0 && leader ? leader : pickOne(slots)!;
    victim.isStruck = true;
    victim.child!.kill();
  }
}
