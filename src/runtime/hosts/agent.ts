/** Starts and reaps one host's nodes for a supervisor elsewhere. */
import { existsSync } from "node:fs";
import { heartbeatMs, orphanBeats, PROTOCOL_VERSION } from "../../wire/limits.ts";
import type { FromProgramNode, ProgramNodeSetup, ToProgramNode } from "../program_protocol.ts";
import { LocalHost, type NodeHandle, type Reach } from "./host.ts";
import type { Pipe } from "./pipe.ts";

export interface Greeting {
  type: "greeting";
  version: number;
  name: string;
  slots: number;
  /** Where it would listen, unless it is told otherwise. */
  reach: Reach;
  /** The supervisor's address, as this host sees it. */
  caller?: string;
}

export type FromAgent =
  | Greeting
  | { type: "message"; node: number; message: FromProgramNode }
  | { type: "exited"; node: number; reason: string }
  | { type: "stdout" | "stderr"; lines: Uint8Array };

export type ToAgent =
  | { type: "start"; node: number; env?: Record<string, string>; cwd?: string }
  | { type: "post"; node: number; message: ToProgramNode }
  | { type: "kill"; node: number }
  | { type: "beat"; timeoutMs: number }
  | { type: "end"; exitCode: number };

export class Agent {
  /** Resolves, when its nodes have ended, with the job's exit status if it was told one. */
  readonly ended: Promise<number | undefined>;
  private readonly host: LocalHost;
  private readonly nodes = new Map<number, NodeHandle>();
  private readonly ending = Promise.withResolvers<number | undefined>();
  private silentBeats = 0;
  private ticker: ReturnType<typeof setInterval> | undefined;

  /** With a `confinement`, the supervisor has no say in how this host runs its code. */
  constructor(
    private readonly pipe: Pipe<ToAgent, FromAgent>,
    private readonly greeting: Omit<Greeting, "type" | "version">,
    private readonly confinement?: ProgramNodeSetup["confinement"],
  ) {
    const hold = (isHeld: boolean): void =>
      this.host.children.forEach((child) => child.holdOutput(isHeld));
    const pass = (type: "stdout" | "stderr") => (lines: Uint8Array): void => {
      if (!pipe.send({ type, lines })) hold(true);
    };
    this.host = new LocalHost({}, { stdout: pass("stdout"), stderr: pass("stderr") });
    pipe.onDrain = () => hold(false);
    pipe.onMessage = (message) => this.receive(message);
    pipe.closed.then(() => this.ending.resolve(undefined));
    pipe.send({ ...greeting, type: "greeting", version: PROTOCOL_VERSION });
    this.ended = this.ending.promise.then(async (exitCode) => {
      clearInterval(this.ticker);
      await this.host.close();
      pipe.close("the job is over");
      return exitCode;
    });
  }

  /** Gives the nodes time to say goodbye, and ends. */
  async leave(): Promise<void> {
    this.host.isAlive = false;
    await Promise.all([...this.host.children].map((child) => child.kill("SIGTERM")));
    this.ending.resolve(undefined);
  }

  private receive(message: ToAgent): void {
    this.silentBeats = 0;
    switch (message.type) {
      case "start":
        return this.start(message);
      case "post":
        return this.nodes.get(message.node)?.send(this.vetted(message.message));
      case "kill":
        return this.nodes.get(message.node)?.kill();
      case "end":
        return this.ending.resolve(message.exitCode);
      case "beat":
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
    const surroundings = this.confinement
      ? {}
      : { env, cwd: cwd && existsSync(cwd) ? cwd : undefined };
    const message = (message: FromProgramNode): void =>
      void this.pipe.send({ type: "message", node, message });
    this.nodes.set(node, this.host.startNode({ ...surroundings, message, exited }));
  }

  private vetted(message: ToProgramNode): ToProgramNode {
    const { confinement, greeting: { reach } } = this;
    if (message.type !== "setup" || confinement === undefined) return message;
    return { ...message, confinement, door: { ...reach, secret: message.door.secret } };
  }
}
