/**
 * In a worker's thread: puts the present try's tag on every process that the job's code starts, by
 * wrapping the runtime's ways to start one. A process whose id becomes known also gets a group of its
 * own. The node's `Reaper` later kills them by both.
 */
import type { ChildProcess } from "node:child_process";
import { makesOwnGroup } from "../../runtime/process/launcher.ts";
import { within } from "../../wire/deadline.ts";
import { IS_DENO } from "../../wire/engine.ts";
import type { ActorCommand, ActorReport, Inspection } from "../protocol.ts";
import { TAG_VARIABLE, tagWithin } from "./tags.ts";

const HAS_GROUPS = globalThis.process?.platform !== "win32";
/** The node's reason for a kill may arrive this much later than the news of the death. */
const CAUSE_MS = 250;

export class TaskChildren {
  /** The number in the present tag. What the job's module starts as it loads has 0. */
  private serial = 0;
  private isTagUsed = false;
  /** Why the node has killed the processes with the present tag. */
  private killed = Promise.withResolvers<string>();
  /** Those who wait for an inspection. The node answers in order. */
  private readonly asking: ((found: Inspection) => void)[] = [];

  constructor(
    private readonly workerTag: string,
    private readonly report: (report: ActorReport) => void,
  ) {
    this.wrapNodeApi();
    if (IS_DENO) this.wrapDenoApi();
  }

  /** The job's module has loaded. What it has started lasts as long as the worker. */
  loaded(): void {
    [this.serial, this.isTagUsed] = [1, false];
  }

  /** Has the processes killed that the present try has started, if any. */
  endTry(): void {
    if (!this.isTagUsed) return;
    this.isTagUsed = false;
    this.report({ type: "tryEnded", serial: this.serial++ });
    this.killed = Promise.withResolvers();
  }

  receive(command: ActorCommand): void {
    if (command.type === "inspected") this.asking.shift()?.(command.found);
    if (command.type === "killed" && command.serial === this.serial) {
      this.killed.resolve(command.cause);
    }
  }

  /** Call when a process of the present try has died of SIGKILL. Resolves to the node's reason, if it had one. */
  causeOfKill(): Promise<string | undefined> {
    return within(CAUSE_MS, this.killed.promise);
  }

  /** Only the node can look into other processes, since a sandbox may not read /proc. */
  inspect(
    question: Omit<ActorReport & { type: "inspect" }, "type">,
  ): Promise<Inspection> {
    this.report({ type: "inspect", ...question });
    return new Promise((resolve) => this.asking.push(resolve));
  }

  terminate(): void {
    this.report({ type: "terminate" });
  }

  private useTag(): string {
    this.isTagUsed = true;
    return tagWithin(this.workerTag, this.serial);
  }

  private launched<Child extends { pid?: number }>(child: Child): Child {
    if (HAS_GROUPS && child.pid) {
      this.report({ type: "launched", serial: this.serial, group: child.pid });
    }
    return child;
  }

  private wrapNodeApi(): void {
    const { process } = globalThis;
    const useTag = (): string => this.useTag();
    const launched = (child: ChildProcess): ChildProcess => this.launched(child);
    type Spawner = {
      spawn(
        this: ChildProcess,
        options: { file: string; envPairs?: string[]; detached?: boolean },
      ): unknown;
    };
    const prototype = process.getBuiltinModule("node:child_process").ChildProcess
      .prototype as unknown as Spawner;
    const { spawn } = prototype;
    prototype.spawn = function (options) {
      const others = options.envPairs?.filter((pair) => !pair.startsWith(`${TAG_VARIABLE}=`));
      const result = spawn.call(this, {
        ...options,
        ...HAS_GROUPS && !makesOwnGroup(options.file) && { detached: true },
        envPairs: [...others ?? [], `${TAG_VARIABLE}=${useTag()}`],
      });
      launched(this);
      return result;
    };
    // The synchronous calls cannot be wrapped, so the tag goes into the environment that they read.
    if (IS_DENO) {
      const { toObject } = Deno.env;
      Deno.env.toObject = () => ({ ...toObject(), [TAG_VARIABLE]: useTag() });
    } else {
      process.env = new Proxy(process.env, {
        get: (env, name) => name === TAG_VARIABLE ? useTag() : Reflect.get(env, name),
        set: (env, name, value) => Reflect.set(env, name, value),
      });
    }
  }

  private wrapDenoApi(): void {
    // A getter, since a command may be made once and started in many tries.
    const tagged = (options?: Deno.CommandOptions): Deno.CommandOptions => {
      const tag = { enumerable: true, get: () => this.useTag() };
      return { ...options, env: Object.defineProperty({ ...options?.env }, TAG_VARIABLE, tag) };
    };
    const Plain = Deno.Command;
    const launched = (child: Deno.ChildProcess): Deno.ChildProcess => this.launched(child);
    const Command = class extends Plain {
      constructor(command: string | URL, options?: Deno.CommandOptions) {
        super(command, tagged(options));
        const needsGroup = HAS_GROUPS && !makesOwnGroup(command);
        const inGroup = { ...tagged(options), ...needsGroup && { detached: true } };
        this.spawn = () => launched(new Plain(command, inGroup).spawn());
      }
    };
    Reflect.set(Deno, "Command", Command);
    for (const name of ["spawn", "spawnAndWait", "spawnAndWaitSync"]) {
      const start = Reflect.get(Deno, name);
      if (start === undefined) continue;
      Reflect.set(
        Deno,
        name,
        (command: string, second?: object, third?: object) =>
          Array.isArray(second)
            ? start(command, second, tagged(third))
            : start(command, tagged(second)),
      );
    }
  }
}
