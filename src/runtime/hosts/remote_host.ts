/** A host at the other end of a channel, where an agent runs. */
import type { ListenAddresses } from "../../transport/address.ts";
import { setDeadline, Silence } from "../../wire/deadline.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_UNHELD_OUTPUT_BYTES } from "../../wire/limits.ts";
import { type Ending, launch } from "../process/launcher.ts";
import { guarded, isOutputFull, notify, type Output, watchOutput } from "../process/stdio.ts";
import { LineBuffer } from "../threads/output_capture.ts";
import type { FromAgent, Offer, PoolEnding, PoolRequest, ToAgent } from "./agent_protocol.ts";
import { Channel } from "./channel.ts";
import type { Host, NodeHandle, NodeRequest } from "./host.ts";
import { carryAsText, LINE_START } from "./text_channel.ts";

export type AgentChannel = Channel<FromAgent, ToAgent>;

/** How long a host gets to end its nodes, from the last output that it has passed on. */
const CLOSE_MS = 2000;

export class RemoteHost implements Host {
  readonly isRemote = true;
  listening: ListenAddresses = {};
  /** Rejects, naming the host, if no agent of this version answers in time. */
  readonly offered: Promise<Offer>;
  private readonly nodes = new Map<number, NodeRequest<unknown>>();
  private lastNode = 0;
  private hasSaidLeaving = false;
  private readonly poolEnding = Promise.withResolvers<PoolEnding>();
  private closing: Silence | undefined;

  constructor(
    public name: string,
    readonly channel: AgentChannel,
    output: Output,
    patienceMs: number,
  ) {
    const shown = guarded(output);
    const offer = Promise.withResolvers<Offer>();
    const giveUp = (): void => channel.close(`no answer within ${patienceMs / 1000} s`);
    this.offered = offer.promise.finally(setDeadline(giveUp, patienceMs));
    this.offered.catch(() => {});
    let bytesWhileFull = 0;
    const stopWatching = watchOutput(() => {
      bytesWhileFull = 0;
      channel.send({ type: "holdOutput", isHeld: isOutputFull() });
    });
    if (isOutputFull()) channel.send({ type: "holdOutput", isHeld: true });
    channel.onMessage = (message) => {
      this.closing?.heard();
      if (message.type === "offer") {
        this.listening = message.listening;
        offer.resolve(message);
      } else if (message.type === "message") this.nodes.get(message.node)?.message(message.message);
      else if (message.type === "exited") this.exited(message.node, message.reason, {});
      else if (message.type === "poolEnded") this.poolEnding.resolve(message.ending);
      else if (message.type === "leaving") this.hasSaidLeaving = true;
      else {
        if (isOutputFull()) bytesWhileFull += message.lines.length;
        if (bytesWhileFull > MAX_UNHELD_OUTPUT_BYTES) return channel.close("it printed too much");
        shown[message.type === "stdout" ? "stdout" : "stderr"](message.lines);
      }
    };
    channel.closed.then((reason) => {
      stopWatching();
      offer.reject(new JobFailedError(`Cannot use the host ${this.name}: ${reason}`));
      this.poolEnding.resolve({ status: "lost", reason });
      this.cutOff(reason);
    });
  }

  get isAlive(): boolean {
    return this.channel.isOpen;
  }

  /** A host whose connection is broken may be dead, and so gets no new ranks either. */
  get isLeaving(): boolean {
    return this.hasSaidLeaving || this.channel.carrier === undefined;
  }

  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeHandle<ToNode> {
    const { channel, nodes } = this;
    const node = ++this.lastNode;
    nodes.set(node, request);
    if (!channel.isOpen) channel.closed.then((reason) => this.cutOff(reason));
    const { env, cwd, isCompiled } = request;
    channel.send({ type: "start", node, env, cwd, isCompiled });
    return {
      send: (message) => void channel.send({ type: "post", node, message }),
      kill: () => void channel.send({ type: "kill", node }),
    };
  }

  /** Has the host join a pool. Resolves when it is out of the pool again, for whatever reason. */
  joinPool(request: PoolRequest): Promise<PoolEnding> {
    // Only a pool's host is given up for silence. A program's nodes have their own failure detector.
    this.channel.isLost = (silentMs) => silentMs > 2 * this.channel.timeoutMs!;
    this.channel.send({ type: "pool", request });
    return this.poolEnding.promise;
  }

  async close(exitCode: number): Promise<void> {
    const { channel } = this;
    channel.send({ type: "end", exitCode });
    const closing = this.closing = new Silence(CLOSE_MS / 8, (silentMs) => {
      if (silentMs > CLOSE_MS) channel.close("it did not end in time");
    });
    await channel.closed;
    closing.stop();
  }

  private cutOff(reason: string): void {
    for (const node of this.nodes.keys()) {
      this.exited(node, `was cut off with ${this.name}: ${reason}`);
    }
  }

  private exited(node: number, reason: string, ending?: Ending): void {
    const request = this.nodes.get(node);
    this.nodes.delete(node);
    request?.exited(reason, ending);
  }
}

/** Connects a channel to the agent that `command` starts. Secrets travel there, never as arguments. */
export function startAgent(
  channel: AgentChannel,
  name: string,
  command: string[],
  output: Output,
): void {
  // In a group of its own, so that Ctrl-C is for the supervisor alone.
  const child = launch(command, { stdin: "pipe", hasOwnGroup: true });
  /** The last lines of its standard error. The cause is seldom the very last. */
  let lastErrors: string[] = [];
  let hasAnswered = false;
  const feed = carryAsText(channel, {
    write: (bytes) => child.stdin?.write(bytes),
    close: () => {
      child.stdin?.destroy();
      child.kill("SIGTERM");
      // A suspended process acts on SIGTERM only once it is continued.
      child.kill("SIGCONT");
    },
  });
  const complaints = new LineBuffer((lines) => {
    for (const line of new TextDecoder().decode(lines).trim().split(/[\r\n]+/)) {
      lastErrors = [...lastErrors.slice(-3), line.slice(0, 300)];
      if (hasAnswered && channel.isOpen) notify(output, `${name}: ${lastErrors.at(-1)}`);
    }
  });
  const read = child.read({
    stdout: (bytes) => {
      hasAnswered ||= new TextDecoder().decode(bytes).includes(LINE_START);
      feed(bytes);
    },
    stderr: (bytes) => complaints.write(bytes),
  });
  child.exited.then(async ({ status }) => {
    await read;
    complaints.flush();
    const cause = lastErrors.join("\n");
    const remedy = status === 127 && /skein/.test(cause)
      ? '. Install Skein there, or give --remote-skein with the path that "command -v skein" prints when you log in'
      : "";
    channel.close(
      (hasAnswered ? "" : cause + remedy) || `its connection ended (${status ?? "killed"})`,
    );
  }, (error) => channel.close(`${command[0]} could not start: ${messageOf(error)}`));
}
