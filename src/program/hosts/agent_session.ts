/**
 * Serves one supervisor on another host. It has this host's agent start a program's nodes for it, or
 * it joins the host to its pool.
 */
import type { FromAgent, JoinPool, Offer, ToAgent } from "../../runtime/hosts/agent_protocol.ts";
import type { Channel } from "../../runtime/hosts/channel.ts";
import type { NodeHandle } from "../../runtime/hosts/host.ts";
import { HostAgent } from "../../runtime/hosts/host_agent.ts";
import { collectorFlags } from "../../runtime/node/garbage.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS, ORPHAN_TIMEOUTS } from "../../wire/limits.ts";
import type { FromProgramNode, ToProgramNode } from "../protocol.ts";

/** On a host that is lent, its owner decides these things, whatever the supervisor asks for. */
export interface Terms {
  /** Deno's `--allow-…` flags for the ranks. */
  grants: string[];
  graceMs?: number;
  /** The only code that ranks may run. */
  code?: Uint8Array;
  /** Is shown each message of a node, before the supervisor is. */
  watch?(message: FromProgramNode): void;
}

export class AgentSession {
  /** Resolves, when its nodes have ended, with the program's exit status if it was told one. */
  readonly ended: Promise<number | undefined>;
  private readonly agent: HostAgent;
  private readonly nodes = new Map<number, NodeHandle<ToProgramNode>>();
  private readonly ending = Promise.withResolvers<number | undefined>();
  private readonly output: Output;
  private pool: ReturnType<JoinPool> | undefined;
  private isHeldBySupervisor = false;

  /** Without `terms` the supervisor is trusted, as one that has logged in is. */
  constructor(
    private readonly channel: Channel<ToAgent, FromAgent>,
    private readonly offer: Omit<Offer, "type">,
    private readonly terms: Terms | undefined,
    private readonly joinPool?: JoinPool,
  ) {
    const pass = (type: "stdout" | "stderr") => (lines: Uint8Array): void => {
      if (!channel.send({ type, lines })) this.paceOutput();
    };
    this.output = { stdout: pass("stdout"), stderr: pass("stderr") };
    this.agent = new HostAgent(this.output);
    channel.onDrain = () => this.paceOutput();
    channel.onMessage = (message) => this.receive(message);
    channel.isLost = (silentMs) =>
      this.nodes.size === 0 &&
      silentMs > ORPHAN_TIMEOUTS * (channel.timeoutMs ?? DEFAULT_FAILURE_TIMEOUT_MS);
    channel.closed.then(() => this.ending.resolve(undefined));
    channel.send({ ...offer, type: "offer" });
    this.ended = this.ending.promise.then(async (exitCode) => {
      this.pool?.leave();
      await Promise.all([this.agent.close(), this.pool?.ended]);
      channel.close("the job is over");
      return exitCode;
    });
  }

  /** Gives the nodes time to say goodbye, and ends. */
  async leave(): Promise<void> {
    this.channel.send({ type: "leaving" });
    await this.agent.signalAll("SIGTERM");
    this.ending.resolve(undefined);
  }

  private receive(message: ToAgent): void {
    switch (message.type) {
      case "start":
        return this.start(message);
      case "post":
        return this.nodes.get(message.node)?.send(this.vetted(message.message as ToProgramNode));
      case "pool":
        this.pool ??= this.joinPool?.(message.request, this.output);
        return void this.pool?.ended.then((ending) => {
          this.channel.send({ type: "poolEnded", ending });
          this.ending.resolve(undefined);
        });
      case "kill":
        return this.nodes.get(message.node)?.kill();
      case "holdOutput":
        this.isHeldBySupervisor = message.isHeld;
        return this.paceOutput();
      case "end":
        return this.ending.resolve(message.exitCode);
    }
  }

  private start({ node, env, cwd, isCompiled }: ToAgent & { type: "start" }): void {
    const { channel, terms } = this;
    const exited = (reason: string): void => {
      this.nodes.delete(node);
      channel.send({ type: "exited", node, reason });
    };
    if (!this.agent.isAlive) return exited("could not start: its host is leaving");
    const handle = this.agent.startNode<FromProgramNode, ToProgramNode>({
      entry: "program_node",
      v8Flags: collectorFlags(),
      isCompiled,
      ...terms === undefined && { env, cwd },
      message: (message) => {
        terms?.watch?.(message);
        channel.send({ type: "message", node, message });
      },
      exited,
    });
    this.nodes.set(node, handle);
  }

  private paceOutput(): void {
    const isHeld = this.channel.isBehind || this.isHeldBySupervisor;
    this.agent.holdOutput(isHeld);
    this.pool?.holdOutput(isHeld);
  }

  /** Puts this host's terms and addresses in the place of the supervisor's. */
  private vetted(message: ToProgramNode): ToProgramNode {
    if (this.terms === undefined) return message;
    const { grants, graceMs, code } = this.terms;
    if (code && message.type === "code") return { ...message, code };
    if (message.type !== "setup") return message;
    return {
      ...message,
      // Code that may do anything gains nothing from a sandbox, and would lose its lanes there.
      grants: grants.includes("--allow-all") ? undefined : grants,
      graceMs: graceMs ?? message.graceMs,
      listenConfig: { ...this.offer.listening, secret: message.listenConfig.secret },
    };
  }
}
