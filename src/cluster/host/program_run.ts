/** A host's two parts in a program: supervising it, and running some of its ranks as an agent. */
import { Agent } from "../../program/hosts/agent.ts";
import { dialPipe, listenForPipes } from "../../program/hosts/libp2p_pipe.ts";
import { Supervisor } from "../../program/supervisor/supervisor.ts";
import { standalones } from "../../runtime/bundling/standalone.ts";
import type { FromAgent, ToAgent } from "../../runtime/hosts/agent_protocol.ts";
import { CLUSTER_PROGRAM_STARTS } from "../../wire/limits.ts";
import { packRecords, type ProgramResult } from "../result.ts";
import { jobSecret } from "../session.ts";
import type { Supervision } from "../state/host_map.ts";
import type { Ending, Job } from "../state/job_list.ts";
import type { ProgramSubmission } from "../state/orders.ts";
import { type HostContext, listeningFor, type Run } from "./context.ts";
import { OutputLog } from "./output_log.ts";

/** For how long a supervisor remembers that it saw fewer hosts. */
const FEWEST_HOSTS_MS = 60_000;

/** Names one start of a program on one host. */
export function runName(host: string, start: number): string {
  return `${host}/${start}`;
}

async function bundleOf({ store }: HostContext, { submission }: Job): Promise<Uint8Array> {
  const bundle = new Uint8Array(submission.contents.bytes);
  await store.read(submission.contents, { write: (offset, bytes) => bundle.set(bytes, offset) });
  return bundle;
}

export class SupervisorRun implements Run {
  readonly ended: Promise<void>;
  /** Whether enough agents have come for the ranks to start. */
  isFilled = false;
  private isLeaving = false;
  private fewest: { hosts: number; atMs: number };
  private supervisor: Supervisor | undefined;
  private addresses: string[] = [];
  private readonly output = new OutputLog();
  private readonly stop = new AbortController();

  /** `job.starts` must count this start. */
  constructor(
    private readonly host: HostContext,
    private readonly job: Job,
    program: ProgramSubmission,
    public slots: Supervision["slots"],
  ) {
    this.fewest = { hosts: host.replica.hosts.live.length, atMs: performance.now() };
    this.ended = this.run(program).catch((error) => {
      if (!this.stop.signal.aborted) throw error;
    });
  }

  get work(): Supervision {
    const { job: { starts: start }, addresses, slots } = this;
    return { start, fewestHosts: this.fewest.hosts, addresses, slots, output: this.output.latest };
  }

  countHosts(hosts: number): void {
    const [{ fewest }, atMs] = [this, performance.now()];
    if (hosts <= fewest.hosts || atMs > fewest.atMs + FEWEST_HOSTS_MS) {
      this.fewest = { hosts, atMs };
    }
  }

  /** Unless the run is needless, its ranks save first. Another host then goes on from there. */
  leave(isOver: boolean): void {
    if (isOver || !this.isFilled) this.stop.abort();
    else if (!this.isLeaving) this.supervisor!.stop();
    this.isLeaving = true;
  }

  private async run(program: ProgramSubmission): Promise<void> {
    const { host, job, job: { submission, starts }, output } = this;
    const { module, ranks, codeHash, keepsValues } = program;
    const options = { ...program.options, ...listeningFor(host, job), ranks, resume: starts > 1 };
    const hosted = {
      id: submission.id,
      name: submission.name,
      bundle: await bundleOf(host, job),
      codeHash,
      secret: jobSecret(host.invite.secret, submission),
      listening: (addresses: string[]): void => (this.addresses = addresses, host.changed()),
      filled: (): void => void (this.isFilled = true),
    };
    const { signal } = this.stop;
    this.supervisor = new Supervisor(
      module,
      { ...options, signal },
      { keepsValues, hosted },
      output,
    );
    const { outcomes, failure, incompleteReason, deadNodes } = await this.supervisor.run();
    // Ranks that were told to stop may have returned early.
    if (this.isLeaving) return;
    const message = failure?.message ?? incompleteReason;
    // This host may be the one that was cut off, so a run that lost nodes does not speak for the
    // job.
    if (message !== undefined && deadNodes.size > 0 && starts < CLUSTER_PROGRAM_STARTS) {
      return host.say(`${submission.id} has lost hosts, and will be started again: ${message}`);
    }
    if (failure !== undefined && !this.isFilled) throw failure;
    const head: ProgramResult = {
      run: runName(host.replica.hosts.own.id, starts),
      outcomes,
      failure: failure &&
        { message: failure.message, exitCode: failure.exitCode, rank: failure.rank },
      incompleteReason,
    };
    const { jobs } = host.replica;
    await host.store.write(packRecords(head, output.kept), (result) => {
      const atMs = jobs.endTime(Date.now());
      const ending: Ending = message === undefined
        ? { type: "done", atMs, result }
        : { type: "failed", atMs, message, exitCode: failure?.exitCode ?? 3, result };
      jobs.merge({ ...job, ending });
    });
  }
}

export class AgentRun implements Run {
  readonly ended: Promise<void>;
  private readonly left = Promise.withResolvers<boolean>();

  /** `name` is that of the supervisor's run. */
  constructor(
    host: HostContext,
    job: Job,
    readonly name: string,
    addresses: string[],
    slots: number,
  ) {
    this.ended = this.run(host, job, addresses, slots);
  }

  leave(isOver: boolean): void {
    this.left.resolve(isOver);
  }

  private async run(
    host: HostContext,
    job: Job,
    addresses: string[],
    slots: number,
  ): Promise<void> {
    const listening = listeningFor(host, job);
    const { grants, graceMs, replica: { hosts: { own: { name } } } } = host;
    const [code, [runtime]] = await Promise.all([bundleOf(host, job), standalones("rank_sandbox")]);
    const secret = jobSecret(host.invite.secret, job.submission);
    const mesh = await listenForPipes({ secret, relay: listening.relay }, () => {});
    try {
      const dialling = dialPipe<ToAgent, FromAgent>(mesh, addresses).catch((error) => {
        throw new Error(`Cannot reach the host that supervises it: ${error.message}`);
      });
      const pipe = await Promise.race([dialling, this.left.promise]);
      if (typeof pipe === "boolean") return;
      const sandbox = { runtime, grants };
      const agent = new Agent(pipe, { name, slots, listening }, { sandbox, graceMs, code });
      this.left.promise.then((isOver) => isOver ? pipe.close("its run is over") : agent.leave());
      await agent.ended;
    } finally {
      await mesh.stop();
    }
  }
}
