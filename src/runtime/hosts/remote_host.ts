/** A host at the other end of a pipe, where an agent runs. */
import { spawn } from "node:child_process";
import process from "node:process";
import type { ListenAddresses } from "../../transport/address.ts";
import { otherVersion } from "../../transport/invite.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { heartbeatMs, MAX_UNHELD_OUTPUT_BYTES, PROTOCOL_VERSION } from "../../wire/limits.ts";
import { setDeadline } from "../process/deadline.ts";
import { groupOf } from "../process/platform.ts";
import { guarded, isOutputFull, notify, type Output, watchOutput } from "../process/stdio.ts";
import { LineBuffer } from "../threads/output_capture.ts";
import type { FromAgent, Greeting, PoolEnding, PoolRequest, ToAgent } from "./agent_protocol.ts";
import type { Host, NodeHandle, NodeRequest } from "./host.ts";
import { Pipe } from "./pipe.ts";

export type AgentPipe = Pipe<FromAgent, ToAgent>;

/** How long a host gets to end its nodes and pass on their last output. */
const CLOSE_MS = 2000;

export class RemoteHost implements Host {
  readonly isRemote = true;
  isLeaving = false;
  listening: ListenAddresses = {};
  /** Rejects, naming the host, if no agent of this version answers in time. */
  readonly greeted: Promise<Greeting>;
  private readonly nodes = new Map<number, NodeRequest<unknown>>();
  private lastNode = 0;
  private poolEnding: PromiseWithResolvers<PoolEnding> | undefined;
  private silentBeats = 0;
  private heardAtMs = performance.now();

  constructor(
    public name: string,
    private readonly pipe: AgentPipe,
    output: Output,
    timeoutMs: number,
    patienceMs: number,
  ) {
    const shown = guarded(output);
    const greeting = Promise.withResolvers<Greeting>();
    const cancelDeadline = setDeadline(
      () => pipe.close(`no answer within ${patienceMs / 1000} s`),
      patienceMs,
    );
    const ticker = setInterval(() => {
      pipe.send({ type: "beat", timeoutMs });
      // Only a pool's host is given up for silence; a program's nodes have their own failure
      // detector. Count missed beats rather than time, since this process may itself have been
      // suspended.
      if (this.poolEnding && ++this.silentBeats * heartbeatMs(timeoutMs) > 2 * timeoutMs) {
        pipe.close("it fell silent");
      }
    }, heartbeatMs(timeoutMs));
    let bytesWhileFull = 0;
    const stopWatching = watchOutput(() => {
      bytesWhileFull = 0;
      pipe.send({ type: "holdOutput", isHeld: isOutputFull() });
    });
    this.greeted = greeting.promise.finally(cancelDeadline);
    this.greeted.catch(() => {});
    pipe.onMessage = (message) => {
      this.heardAtMs = performance.now();
      this.silentBeats = 0;
      if (message.type === "greeting") {
        if (message.version !== PROTOCOL_VERSION) {
          return pipe.close(otherVersion(message.version).message);
        }
        this.listening = message.listening;
        greeting.resolve(message);
        if (isOutputFull()) pipe.send({ type: "holdOutput", isHeld: true });
      } else if (message.type === "message") this.nodes.get(message.node)?.message(message.message);
      else if (message.type === "exited") this.exited(message.node, message.reason, true);
      else if (message.type === "poolEnded") this.poolEnding?.resolve(message.ending);
      else if (message.type === "leaving") this.isLeaving = true;
      else if (message.type !== "beat") {
        if (isOutputFull()) bytesWhileFull += message.lines.length;
        if (bytesWhileFull > MAX_UNHELD_OUTPUT_BYTES) return pipe.close("it printed too much");
        shown[message.type === "stdout" ? "stdout" : "stderr"](message.lines);
      }
    };
    pipe.closed.then((reason) => {
      clearInterval(ticker);
      stopWatching();
      greeting.reject(new JobFailedError(`Cannot use the host ${this.name}: ${reason}`));
      for (const node of this.nodes.keys()) {
        this.exited(node, `was cut off with ${this.name}: ${reason}`, false);
      }
    });
  }

  get isAlive(): boolean {
    return this.pipe.isOpen;
  }

  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeHandle<ToNode> {
    const { pipe, nodes } = this;
    const node = ++this.lastNode;
    nodes.set(node, request);
    pipe.send({ type: "start", node, env: request.env, cwd: request.cwd });
    return {
      get isAlive(): boolean {
        return nodes.has(node);
      },
      send: (message) => void pipe.send({ type: "post", node, message }),
      kill: () => void pipe.send({ type: "kill", node }),
    };
  }

  /** Has the host join a pool. Resolves when it is out of the pool again, for whatever reason. */
  joinPool(request: PoolRequest): Promise<PoolEnding> {
    const ending = this.poolEnding = Promise.withResolvers();
    this.pipe.closed.then((reason) => ending.resolve({ status: "lost", reason }));
    this.pipe.send({ type: "pool", request });
    return ending.promise;
  }

  /** Gives the host up without waiting for it. */
  abandon(reason: string): void {
    this.pipe.close(reason);
  }

  async close(exitCode: number): Promise<void> {
    this.pipe.send({ type: "end", exitCode });
    this.heardAtMs = performance.now();
    const isLate = (): boolean => performance.now() - this.heardAtMs > CLOSE_MS;
    const timer = setInterval(() => isLate() && this.pipe.close("it did not end in time"), 100);
    await this.pipe.closed;
    clearInterval(timer);
  }

  private exited(node: number, reason: string, isConfirmed: boolean): void {
    const request = this.nodes.get(node);
    this.nodes.delete(node);
    request?.exited(reason, isConfirmed);
  }
}

/**
 * A pipe to the agent that `command` starts. Secrets travel through the pipe, never as arguments.
 */
export function commandPipe(name: string, [command, ...args]: string[], output: Output): AgentPipe {
  // In a session of its own, so that Ctrl-C is for the supervisor alone.
  const child = spawn(command, args, { stdio: "pipe", detached: true });
  /** The last lines of its standard error. The cause is seldom the very last. */
  let lastErrors: string[] = [];
  let hasAnswered = false;
  const pipe: AgentPipe = new Pipe({
    write: (bytes) => child.stdin.write(bytes),
    close: () => {
      child.stdin.destroy();
      try {
        if (child.exitCode === null && child.signalCode === null) {
          process.kill(groupOf(child.pid!), "SIGTERM");
          // A suspended process acts on SIGTERM only once it is continued.
          process.kill(groupOf(child.pid!), "SIGCONT");
        }
      } catch {
        // The process has just ended by itself.
      }
    },
  });
  const complaints = new LineBuffer((lines) => {
    for (const line of new TextDecoder().decode(lines).trim().split(/[\r\n]+/)) {
      lastErrors = [...lastErrors.slice(-3), line.slice(0, 300)];
      if (hasAnswered && pipe.isOpen) notify(output, `${name}: ${lastErrors.at(-1)}`);
    }
  });
  child.stdin.on("error", () => {});
  child.stdout.on("data", (bytes) => {
    hasAnswered ||= bytes.includes("skein=");
    pipe.feed(bytes);
  });
  child.stderr.on("data", (bytes) => complaints.write(bytes));
  child.on("error", (error) => pipe.close(`${command} could not start: ${error.message}`));
  const end = (status: number | null): void => {
    complaints.flush();
    const cause = lastErrors.join("\n");
    const remedy = status === 127 && /skein/.test(cause)
      ? '. Install Skein there, or give --remote-skein with the path that "command -v skein" prints when you log in'
      : "";
    pipe.close(
      (hasAnswered ? "" : cause + remedy) || `its connection ended (${status ?? "killed"})`,
    );
  };
  child.on("close", end);
  // A connection that ssh shares may keep the pipes open.
  child.on("exit", (status) => setTimeout(() => end(status), CLOSE_MS / 4));
  return pipe;
}
