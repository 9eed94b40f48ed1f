import { setTimeout as sleep } from "node:timers/promises";
import { type Contents, placesOf } from "../../runtime/contents/contents.ts";
import { readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { unpackRecords } from "../result.ts";
import type { Details, JobView, NewJob, Peek } from "../session.ts";
import type { Ending, Job } from "../state/job_list.ts";
import type { PoolSubmission, ProgramSubmission, Submission } from "../state/orders.ts";
import type { ClusterClient } from "./cluster_client.ts";
import type { Connection } from "./connection.ts";

/** A job that has waited this long says why. */
const WAIT_NOTICE_MS = 1500;
/** How often a job that has nothing new to show is asked again. */
const PEEK_MS = 400;

/** What a command does with one kind of job while it watches it. */
export interface Follower {
  /** What to ask of the running job next. Without this, nothing is asked. */
  wanted?(): Omit<Peek, "job">;
  /** Resolves, once it can take more, to whether there may be more already. */
  show?(details: Details): Promise<boolean>;
  /** Takes the records of the job's result. */
  finished(records: Generator<unknown>): void;
}

/** A failure may yet be overruled, and the rows of a job that has not finished may still be coming. */
function isFinal(client: ClusterClient, connection: Connection, id: string): boolean {
  const { isSafe, status: { state } } = client.viewOf(connection, id);
  const { type } = connection.record?.ending ?? {};
  return type === "done" || (type === state && isSafe);
}

/** One job of a cluster, as a command that has submitted it or attached to it sees it. */
export class ClusterJob {
  /** On the submitter: whether enough hosts hold the job, and what to call when they first do. */
  isAccepted = false;
  onAccepted: () => void = () => {};
  private readonly said = new Set<string>();
  private waitingSinceMs: number | undefined;

  private constructor(
    private readonly client: ClusterClient,
    private readonly job: Job,
    /** On the submitter: the job's contents, by chunk. */
    private readonly supply?: Connection["supply"],
  ) {}

  get submission(): Submission {
    return this.job.submission;
  }

  static async find(client: ClusterClient, id: string): Promise<ClusterJob> {
    return new ClusterJob(
      client,
      await client.use(async (connection) => {
        await client.find(connection, id);
        await connection.until(() => !connection.record!.ending || isFinal(client, connection, id));
        return client.jobOf(connection.record!, id);
      }),
    );
  }

  /** Signs a job whose contents are in `storage`. `offer` or `follow` then sends it. */
  static async create(
    client: ClusterClient,
    name: string,
    what: PoolSubmission | ProgramSubmission,
    { storage, contents }: { storage: Pick<Storage, "read">; contents: Contents },
    given?: NewJob,
  ): Promise<ClusterJob> {
    const { id, usesRelay } = given ?? await ClusterJob.reserve(client, contents.bytes);
    const submission: Submission = {
      ...what,
      type: "submit",
      id,
      name,
      submittedAtMs: Date.now(),
      contents,
      usesRelay,
    };
    const places = placesOf(contents);
    const job = { order: client.sign(submission), starts: 0, submission };
    return new ClusterJob(
      client,
      job,
      (hash) => places.has(hash) ? readExtent(storage, places.get(hash)![0]) : undefined,
    );
  }

  /** Gets a new job's id. Throws if the cluster has no room for `bytes` more. */
  static reserve(client: ClusterClient, bytes: number): Promise<NewJob> {
    return client.use((connection) => connection.newId(bytes));
  }

  /** Resolves once enough hosts hold the job for it to outlive any one of them. */
  offer(): Promise<void> {
    return this.client.use(async (connection) => {
      await this.enter(connection);
      await connection.until(() => this.client.viewOf(connection, this.submission.id).isSafe);
    });
  }

  /** As it was when the job was found. */
  get ending(): Ending | undefined {
    return this.job.ending;
  }

  /** Copies the job's contents from the cluster. */
  download(target: Storage): Promise<void> {
    return this.client.use((connection) => connection.download(this.submission.contents, target));
  }

  /** Resolves when the job has ended. */
  follow(follower: Follower): Promise<Ending> {
    const { client, submission: { id } } = this;
    return client.use(async (connection) => {
      await this.enter(connection);
      const over = new AbortController();
      const ended = connection.until(() => {
        if (connection.record?.ending) {
          return isFinal(client, connection, id) && connection.record.ending;
        }
        const view = client.viewOf(connection, id);
        if (view.isSafe && !this.isAccepted) {
          this.isAccepted = true;
          this.onAccepted();
        }
        this.explain(view);
      });
      const ending = await Promise.race([ended, this.peek(connection, follower, over.signal)])
        .finally(() => over.abort());
      if (ending.result === undefined) return ending;
      const file = TemporaryFile.open();
      try {
        await connection.download(ending.result, file);
        follower.finished(unpackRecords(file, ending.result.bytes));
      } finally {
        file.close();
      }
      return ending;
    });
  }

  /** Shows the running job's details, for as long as they are wanted. It never resolves. */
  private async peek(
    connection: Connection,
    follower: Follower,
    signal: AbortSignal,
  ): Promise<never> {
    while (follower.wanted && !signal.aborted) {
      const details = await connection.peek({ ...follower.wanted(), job: this.submission.id });
      if (!signal.aborted && !await follower.show!(details)) {
        await sleep(PEEK_MS, undefined, { signal });
      }
    }
    return await new Promise<never>(() => {});
  }

  /** A submitter offers its job to each host that it connects to. One that has it ignores that. */
  private async enter(connection: Connection): Promise<void> {
    const { client, job: { order }, submission, submission: { id } } = this;
    if (this.supply === undefined) return void await client.find(connection, id);
    connection.supply = this.supply;
    connection.send({ type: "update", hosts: [], jobs: [{ order, starts: 0 }], forgotten: [] });
    await client.watch(connection, id, "caller" in submission);
    await connection.until(() => connection.view!.job !== "pending");
  }

  private explain({ status: { state, reason }, refusals }: JobView): void {
    const nowMs = performance.now();
    this.waitingSinceMs = state === "waiting" ? this.waitingSinceMs ?? nowMs : undefined;
    const hasWaited = nowMs - (this.waitingSinceMs ?? nowMs) > WAIT_NOTICE_MS;
    const lines = [
      ...refusals.map((refusal) => `not running on ${refusal}`),
      ...hasWaited ? [`the job waits, since ${reason!.split(". ")[0]}`] : [],
    ];
    for (const line of lines) if (!this.said.has(line)) this.client.say(line);
    this.said.clear();
    for (const line of lines) this.said.add(line);
  }
}
