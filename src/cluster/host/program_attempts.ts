/** A host's two parts in a program: supervising it, and running some of its ranks for the supervisor. */
import type { TaskFile } from "../../pool/commands/command_result.ts";
import { AgentSession } from "../../program/hosts/agent_session.ts";
import { launchSettings } from "../../program/launch_settings.ts";
import type { FromProgramNode } from "../../program/protocol.ts";
import type { RankReport } from "../../program/rank/rank.ts";
import type { ProgramCode } from "../../program/supervisor/program_code.ts";
import { Supervisor } from "../../program/supervisor/supervisor.ts";
import { packBinary } from "../../runtime/bundling/shipped_code.ts";
import type { FromAgent, ToAgent } from "../../runtime/hosts/agent_protocol.ts";
import { dialChannel } from "../../runtime/hosts/libp2p_channel.ts";
import { notify } from "../../runtime/process/stdio.ts";
import { missingGrant } from "../../runtime/sandbox/missing_grant.ts";
import { startMesh } from "../../transport/libp2p/host_mesh.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { JobFailedError, messageOf, SkeinError } from "../../wire/errors.ts";
import { CLUSTER_PROGRAM_STARTS } from "../../wire/limits.ts";
import { unpackCompiled } from "../compiled_program.ts";
import { packRecords, type ProgramResult } from "../result.ts";
import type { Details, Peek } from "../session.ts";
import { type Outcome, runName } from "../state/attempts.ts";
import type { ProgramSubmission } from "../state/orders.ts";
import type { AttemptContext, LiveAttempt, StopCause } from "./context.ts";
import { JobFolder } from "./job_folder.ts";
import { OutputLog } from "./output_log.ts";

/** Each host runs its own copy of the signed bundle, so the supervisor ships none. */
function signedCode({ module, codeHash }: ProgramSubmission): ProgramCode {
  return {
    bundles: new Map([[module, NO_BYTES]]),
    hash: codeHash,
    open: () => Promise.resolve(),
    // The files of the host that supervises are not the program's to read.
    prepare: (subject) =>
      subject === module ? Promise.resolve(subject) : Promise.reject(
        new SkeinError("SPAWN_FAILED", "On a cluster, a program can spawn only its own module"),
      ),
    close() {},
  };
}

async function contentsOf(
  { job: { submission: { contents } }, disk }: AttemptContext,
): Promise<Uint8Array> {
  const bytes = new Uint8Array(contents.bytes);
  await disk.load(contents, { write: (offset, piece) => bytes.set(piece, offset) });
  return bytes;
}

export class SupervisorAttempt implements LiveAttempt {
  private readonly supervisor: Supervisor;
  private readonly output = new OutputLog();
  private readonly aborted = new AbortController();
  private readonly run: string;
  /** Whether enough agents have come for the ranks to start. */
  private isFilled = false;
  private isStopped = false;
  private readonly code: ProgramCode;
  private folder: JobFolder | undefined;

  /** The job's `starts` must count this one. */
  constructor(private readonly host: AttemptContext, private readonly program: ProgramSubmission) {
    const { job: { starts, submission: { id: jobId, name } }, listening, secret } = host;
    const { module, ranks, keepsValues } = program;
    this.run = runName(host.id, starts);
    const options = {
      ...program.options,
      ...listening,
      ranks,
      resume: starts > 1,
      signal: this.aborted.signal,
    };
    const settings = launchSettings({ module, name }, { ...options, inviteFile: "-" }, {
      keepsValues,
    });
    const joiners = {
      listening: (addresses: string[]) => host.report({ addresses }),
      filled: () => host.report({ isFilled: this.isFilled = true }),
    };
    this.code = signedCode(program);
    const portRefusal = "On a cluster, a program cannot open a port or connect to one";
    this.supervisor = new Supervisor(
      { ...settings, secret, joiners, jobId, portRefusal },
      this.output,
      this.code,
    );
  }

  async attempt(): Promise<Outcome> {
    if (this.program.compiled === undefined) return await this.supervise();
    const folder = this.folder = new JobFolder(
      unpackCompiled(await contentsOf(this.host)),
      this.host.grants,
    );
    this.code.folder = folder.served;
    return await this.supervise().finally(() => folder.remove());
  }

  private async supervise(): Promise<Outcome> {
    const { host, host: { job: { starts, submission: { id } } }, supervisor } = this;
    const tracker = await supervisor.run().catch((error) => {
      if (!this.aborted.signal.aborted) throw error;
    });
    if (!tracker || this.isStopped) return { type: "interrupted" };
    const { outcomes, incompleteReason, deadNodes } = tracker;
    let { failure } = tracker;
    let message = failure?.message ?? incompleteReason;
    const hasLostHosts = message !== undefined && deadNodes.size > 0;
    if (supervisor.mayBeCutShort || (hasLostHosts && starts < CLUSTER_PROGRAM_STARTS)) {
      host.say(`${id} has lost hosts, and will be started again${message ? `: ${message}` : ""}`);
      return { type: "interrupted" };
    }
    if (failure !== undefined && !this.isFilled) throw failure;
    let files: Iterable<TaskFile> = [];
    try {
      const say = (line: string): void => notify(this.output, line);
      files = this.folder?.collect(this.program.compiled!.collect, say) ?? [];
    } catch (error) {
      failure ??= new JobFailedError(`Cannot collect the program's files: ${messageOf(error)}`);
      message = failure.message;
    }
    const head: ProgramResult = {
      run: this.run,
      outcomes,
      failure: failure &&
        { message: failure.message, exitCode: failure.exitCode, rank: failure.rank },
      incompleteReason,
    };
    const result = await host.disk.store(packRecords(head, this.output.kept, files));
    if (message === undefined) return { type: "done", result };
    // This host may be the one that keeps being cut off. One that lacks a grant blames itself.
    const blame = hasLostHosts ? "host" : missingGrant(message) ? "other" : "job";
    return { type: "failed", message, exitCode: failure?.exitCode ?? 3, result, blame };
  }

  /** If the host is leaving, the ranks save first. Another host then goes on from there. */
  stop(cause: StopCause): void {
    this.isStopped = true;
    if (cause === "leaving" && this.isFilled) this.supervisor.stop();
    else this.aborted.abort();
  }

  details({ printed }: Peek): Details {
    const { run } = this;
    return {
      output: { run, pieces: this.output.from(printed && (new Map(printed).get(run) ?? 0)) },
    };
  }
}

export class AgentAttempt implements LiveAttempt {
  private readonly stopped = Promise.withResolvers<StopCause>();

  constructor(
    private readonly host: AttemptContext,
    private readonly addresses: string[],
    private readonly slots: number,
  ) {}

  async attempt(): Promise<Outcome> {
    const { slots, host: { job: { submission }, name, secret, listening, grants, graceMs } } = this;
    let code = await contentsOf(this.host);
    // The ranks need only the module. They ask the supervisor for its files.
    if ("compiled" in submission && submission.compiled) {
      code = packBinary(unpackCompiled(code).module);
    }
    const mesh = await startMesh(0, { secret, relay: listening.relay });
    let outcome: Outcome = { type: "interrupted" };
    try {
      const dialling = dialChannel<ToAgent, FromAgent>(mesh, this.addresses, { resumes: true })
        .catch((error) => {
          throw new Error(`Cannot reach the host that supervises it: ${error.message}`);
        });
      const channel = await Promise.race([dialling, this.stopped.promise]);
      if (typeof channel === "string") {
        dialling.then((late) => late.close("it is not needed"), () => {});
        return outcome;
      }
      const watch = (message: FromProgramNode): void => {
        const report = message.type === "report" ? message.report as RankReport : undefined;
        if (report?.type === "threw" && missingGrant(report.stack)) {
          outcome = {
            type: "failed",
            message: `A rank threw ${report.stack}`,
            exitCode: 1,
            blame: "host",
          };
        }
        if (message.type !== "failed") return;
        // To the supervisor this is a lost host, and no failure of the program.
        outcome = { type: "refused", reason: message.message };
        channel.close("this host cannot run a node");
      };
      const session = new AgentSession(channel, { name, slots, listening }, {
        grants,
        graceMs,
        code,
        watch,
      });
      this.stopped.promise.then((cause) =>
        cause === "leaving" ? session.leave() : channel.close("it is not needed")
      );
      await session.ended;
      return outcome;
    } finally {
      await mesh.stop();
    }
  }

  stop(cause: StopCause): void {
    this.stopped.resolve(cause);
  }
}
