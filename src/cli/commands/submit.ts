/** `pool`, `map` and `run` with `--cluster`, and `attach`. */
import { ClusterClient } from "../../cluster/client/cluster_client.ts";
import { ClusterJob } from "../../cluster/client/cluster_job.ts";
import { RemotePool } from "../../cluster/client/remote_pool.ts";
import { followProgram } from "../../cluster/client/remote_program.ts";
import {
  jobSubmitter,
  programSubmitter,
  refuseOptions,
  type Submitter,
} from "../../cluster/client/submit.ts";
import { readAccess } from "../../cluster/key_file.ts";
import type { ProgramResult } from "../../cluster/result.ts";
import { manifestOf } from "../../cluster/state/orders.ts";
import type { JobOutcome } from "../../pool/protocol.ts";
import { studyOf } from "../../pool/study/options.ts";
import type { Study } from "../../pool/study/study.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import type { CommandSubject } from "../../pool/supervisor/task_settings.ts";
import { guarded, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { unwrapped } from "../../transport/pasted.ts";
import { clusterFile } from "../invite.ts";
import { complain, onSignals, print } from "../terminal.ts";
import { conclude, jobOptions, type PoolFlags } from "./pool.ts";
import { concludeProgram, launchOptions, type RunFlags } from "./run.ts";

type SubmitFlags = Pick<PoolFlags, "cluster" | "detach" | "json">;

async function concludeJob(
  outcome: JobOutcome,
  { study, isCommand }: { study: Study | undefined; isCommand: boolean },
  flags: SubmitFlags,
): Promise<number> {
  const status = await conclude(outcome, flags, study, guarded(STANDARD_OUTPUT));
  return isCommand && outcome.status === "done" && outcome.failed.length > 0 ? 1 : status;
}

async function concludeRun(result: ProgramResult | undefined, flags: SubmitFlags): Promise<number> {
  return result ? concludeProgram(result, flags) : await conclude({ status: "stopped" }, flags);
}

/** As without a cluster, Ctrl-C stops the job, and SIGTERM lets it go on without this command. */
function submit<Outcome>(
  submitter: Submitter<Outcome>,
  interrupted: AbortController,
  flags: SubmitFlags,
  report: (outcome: Outcome) => Promise<number>,
): () => Promise<number> {
  return () => {
    const left = Promise.withResolvers<number>();
    let id: string | undefined;
    onSignals({
      interrupt: () => interrupted.abort(),
      terminate: () => {
        if (id === undefined) return interrupted.abort();
        complain(`the job goes on. Follow it with: skein attach ${id}`);
        if (flags.json) print(toJson({ status: "left", id }));
        left.resolve(0);
      },
    });
    const working = flags.detach
      ? submitter.detach().then((
        id,
      ) => (print(flags.json ? toJson({ status: "detached", id }) : id), 0))
      : submitter.run((given) => complain(`submitted as ${id = given}`)).then(report);
    return Promise.race([left.promise, working]).catch((error) => {
      if (!interrupted.signal.aborted) throw error;
      return conclude({ status: "stopped" }, flags);
    });
  };
}

export function prepareSubmitJob(
  subject: string | CommandSubject,
  args: string[],
  flags: PoolFlags,
): () => Promise<number> {
  const interrupted = new AbortController();
  const cluster = clusterFile(flags.cluster);
  const options = { ...jobOptions(args, flags), cluster, signal: interrupted.signal };
  const kind = { study: studyOf(options), isCommand: typeof subject !== "string" };
  const submitter = jobSubmitter(subject, options);
  if (flags.detach && flags.output !== undefined) {
    complain("note: the cluster keeps every task's value. To write them, give --output to attach");
  }
  return submit(submitter, interrupted, flags, (outcome) => concludeJob(outcome, kind, flags));
}

export function prepareSubmitProgram(
  program: string,
  args: string[],
  flags: RunFlags & SubmitFlags,
): () => Promise<number> {
  refuseOptions(flags);
  const interrupted = new AbortController();
  const cluster = clusterFile(flags.cluster);
  const options = { ...launchOptions(flags), args, cluster, signal: interrupted.signal };
  const submitter = programSubmitter(program, options, Boolean(flags.json || flags.detach));
  return submit(submitter, interrupted, flags, (result) => concludeRun(result, flags));
}

export function prepareAttach(
  pastedId: string,
  flags: SubmitFlags & Pick<PoolFlags, "output" | "overwrite"> & { collectInto?: string },
): () => Promise<number> {
  const [id, access] = [unwrapped(pastedId), readAccess(clusterFile(flags.cluster))];
  const settings = joinerSettings(access.invite, flags, []);
  const interrupted = new AbortController();
  let say = complain;
  const client = new ClusterClient(access, (line) => say(line), interrupted.signal);
  const follow = async (): Promise<number> => {
    const job = await ClusterJob.find(client, id);
    if (job.submission.kind === "program") {
      if (flags.output === undefined) return concludeRun(await followProgram(job, flags), flags);
      throw new JobFailedError(`--output is for a job of tasks, and ${id} is a program`, 2);
    }
    const manifest = manifestOf(job.submission);
    const { spec, timeoutMs } = manifest;
    const starter = { spec, timeoutMs, ships: true };
    const pool = new RemotePool({ ...settings, starter, collectInto: flags.collectInto });
    say = (line) => pool.reporter.say(line);
    const outcome = await pool.attach(job, manifest).finally(() => pool.close());
    return concludeJob(
      outcome,
      { study: spec.study, isCommand: spec.command !== undefined },
      flags,
    );
  };
  return () => {
    onSignals({ interrupt: () => interrupted.abort(130), terminate: () => interrupted.abort(0) });
    return follow().catch((error) => {
      if (!interrupted.signal.aborted) throw error;
      complain(`the job goes on. End it with: skein cancel ${id}`);
      if (flags.json) print(toJson({ status: "left", id }));
      return interrupted.signal.reason;
    });
  };
}
