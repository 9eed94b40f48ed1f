/**
 * An agent runs on a remote host. It starts and reaps that host's nodes for a program's supervisor,
 * or it joins the host to a pool.
 */
import { heartbeatMs, orphanBeats, PROTOCOL_VERSION } from "../../wire/limits.ts";
import type { FromProgramNode, ProgramNodeSetup, ToProgramNode } from "../protocol.ts";
import { removeAbandonedFolders } from "../../runtime/sandbox/private_folder.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import type { FromAgent, Greeting, JoinPool, ToAgent } from "../../runtime/hosts/agent_protocol.ts";
import type { NodeHandle } from "../../runtime/hosts/host.ts";
import { LocalHost } from "./local_host.ts";
import type { Pipe } from "../../runtime/hosts/pipe.ts";

export class Agent {
  /** Resolves, when its nodes have ended, with the program's exit status if it was told one. */
  readonly ended: Promise<number | undefined>;
  private readonly host: LocalHost;
  private readonly nodes = new Map<number, NodeHandle<ToProgramNode>>();
  private readonly ending = Promise.withResolvers<number | undefined>();
  private readonly output: Output;
  private pool: ReturnType<JoinPool> | undefined;
  private silentBeats = 0;
  /** Who cannot take more of the nodes' output at present. */
  private readonly held = { byPipe: false, bySupervisor: false };
  private ticker: ReturnType<typeof setInterval> | undefined;

  /**
   * With a `sandbox`, this host and not the supervisor decides how the code is sandboxed. With
   * `code`, ranks run that, whatever the supervisor sends.
   */
  constructor(
    private readonly pipe: Pipe<ToAgent, FromAgent>,
    private readonly greeting: Omit<Greeting, "type" | "version">,
    private readonly mode: {
      sandbox: ProgramNodeSetup["sandbox"];
      graceMs?: number;
      code?: Uint8Array;
    } | {
      joinPool: JoinPool;
    },
  ) {
    const pass = (type: "stdout" | "stderr") => (lines: Uint8Array): void => {
      if (!pipe.send({ type, lines })) this.holdOutput({ byPipe: true });
    };
    this.output = { stdout: pass("stdout"), stderr: pass("stderr") };
    this.host = new LocalHost({}, this.output);
    pipe.onDrain = () => this.holdOutput({ byPipe: false });
    pipe.onMessage = (message) => this.receive(message);
    pipe.closed.then(() => this.ending.resolve(undefined));
    pipe.send({ ...greeting, type: "greeting", version: PROTOCOL_VERSION });
    this.ended = this.ending.promise.then(async (exitCode) => {
      clearInterval(this.ticker);
      this.pool?.leave();
      await Promise.all([this.host.close(), this.pool?.ended]);
      removeAbandonedFolders();
      pipe.close("the job is over");
      return exitCode;
    });
  }

  /** Gives the nodes time to say goodbye, and ends. */
  async leave(): Promise<void> {
    this.host.isAlive = false;
    this.pipe.send({ type: "leaving" });
    await Promise.all([...this.host.children].map((child) => child.kill("SIGTERM")));
    this.ending.resolve(undefined);
  }

  private receive(message: ToAgent): void {
    this.silentBeats = 0;
    switch (message.type) {
      case "start":
        return this.start(message);
      case "post":
        return this.nodes.get(message.node)?.send(this.vetted(message.message as ToProgramNode));
      case "pool":
        if (!("joinPool" in this.mode)) return;
        this.pool ??= this.mode.joinPool(message.request, this.output);
        return void this.pool.ended.then((ending) => {
          this.pipe.send({ type: "poolEnded", ending });
          this.ending.resolve(undefined);
        });
      case "kill":
        return this.nodes.get(message.node)?.kill();
      case "holdOutput":
        return this.holdOutput({ bySupervisor: message.isHeld });
      case "end":
        return this.ending.resolve(message.exitCode);
      case "beat":
        if (this.pool !== undefined) this.pipe.send({ type: "beat" });
        this.ticker ??= setInterval(() => {
          const isOrphan = ++this.silentBeats > orphanBeats(message.timeoutMs);
          if (isOrphan && this.nodes.size === 0) this.ending.resolve(undefined);
        }, heartbeatMs(message.timeoutMs));
    }
  }

  private start({ node, env, cwd }: ToAgent & { type: "start" }): void {
    const exited = (reason: string): void => {
      this.nodes.delete(node);
      this.pipe.send({ type: "exited", node, reason });
    };
    if (!this.host.isAlive) return exited("could not start: its host is leaving");
    const surroundings = "sandbox" in this.mode ? {} : { env, cwd };
    const message = (message: FromProgramNode): void =>
      void this.pipe.send({ type: "message", node, message });
    this.nodes.set(node, this.host.startNode({ ...surroundings, message, exited }));
    this.holdOutput({});
  }

  private holdOutput(change: Partial<Agent["held"]>): void {
    const { byPipe, bySupervisor } = Object.assign(this.held, change);
    for (const child of this.host.children) child.holdOutput(byPipe || bySupervisor);
    this.pool?.holdOutput(byPipe || bySupervisor);
  }

  /** On a host that has joined, replaces the supervisor's sandbox, addresses and grace period with its own. */
  private vetted(message: ToProgramNode): ToProgramNode {
    const { mode, greeting: { listening } } = this;
    const code = "code" in mode ? mode.code : undefined;
    if (code && message.type === "code") return { ...message, code };
    if (code && message.type === "load") return { ...message, setup: { ...message.setup, code } };
    if (message.type !== "setup" || !("sandbox" in mode)) return message;
    return {
      ...message,
      sandbox: mode.sandbox,
      graceMs: mode.graceMs ?? message.graceMs,
      listenConfig: { ...listening, secret: message.listenConfig.secret },
    };
  }
}
