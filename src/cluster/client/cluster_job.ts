import { sha256 } from "../../runtime/storage/sha256.ts";
import { readExtent, type Storage } from "../../runtime/storage/storage.ts";
import { TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { CLUSTER_CHUNK_BYTES } from "../../wire/limits.ts";
import { unpackRecords } from "../result.ts";
import type { JobView, NewJob } from "../session.ts";
import type { Ending, Job } from "../state/job_list.ts";
import type { PoolSubmission, ProgramSubmission, Submission } from "../state/orders.ts";
import type { ClusterClient } from "./cluster_client.ts";
import type { Connection } from "./connection.ts";

/** A job that has waited this long says why. */
const WAIT_NOTICE_MS = 1500;

/** What a command does with one kind of job while it watches it. */
export interface Follower {
  /** Called for each new connection, and then after each message. */
  connected?(connection: Connection): void;
  show(view: JobView, connection: Connection): void;
  /** Takes the records of the job's result. */
  finished(records: Generator<unknown>): void;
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
    return new ClusterJob(client, await client.use((connection) => client.find(connection, id)));
  }

  /**
   * Signs a job whose contents are the first `bytes` of `storage`. `offer` or `follow` then sends
   * it.
   */
  static async create(
    client: ClusterClient,
    name: string,
    what: PoolSubmission | ProgramSubmission,
    { storage, bytes }: { storage: Pick<Storage, "read">; bytes: number },
    given?: NewJob,
  ): Promise<ClusterJob> {
    const chunk = (at: number): Uint8Array => {
      const offset = at * CLUSTER_CHUNK_BYTES;
      return readExtent(storage, { offset, length: Math.min(CLUSTER_CHUNK_BYTES, bytes - offset) });
    };
    const length = Math.ceil(bytes / CLUSTER_CHUNK_BYTES);
    const hashes = Array.from({ length }, (_, at) => sha256(chunk(at)));
    const { id, usesRelay } = given ?? await ClusterJob.reserve(client, bytes);
    const submission: Submission = {
      ...what,
      type: "submit",
      id,
      name,
      submittedAtMs: Date.now(),
      contents: { bytes, hashes },
      usesRelay,
    };
    const places = new Map(hashes.map((hash, at) => [hash, at]));
    const job = { order: client.sign(submission), starts: 0, submission };
    return new ClusterJob(
      client,
      job,
      (hash) => places.has(hash) ? chunk(places.get(hash)!) : undefined,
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

  get isCancelled(): boolean {
    return this.job.ending?.type === "cancelled";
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
      follower.connected?.(connection);
      const ending = await connection.until(() => {
        if (connection.record?.ending) return connection.record.ending;
        const view = client.viewOf(connection, id);
        if (view.isSafe && !this.isAccepted) {
          this.isAccepted = true;
          this.onAccepted();
        }
        this.explain(view);
        follower.show(view, connection);
      });
      if (ending.type === "cancelled" || ending.result === undefined) return ending;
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
