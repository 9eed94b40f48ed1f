import { setTimeout } from "node:timers/promises";
import { dialChannel } from "../../runtime/hosts/libp2p_channel.ts";
import { firstToAnswer, handshakeWith } from "../../runtime/hosts/tcp_probe.ts";
import { relayOf } from "../../transport/address.ts";
import { startMesh } from "../../transport/libp2p/host_mesh.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { within } from "../../wire/deadline.ts";
import { JobFailedError, messageOf, SkeinError } from "../../wire/errors.ts";
import { type Access, type ClusterInvite, refreshAccess, withAddresses } from "../key_file.ts";
import type { FromHost, JobView, ToHost, View } from "../session.ts";
import { signOrder, verifier } from "../signing.ts";
import { type Job, type JobRecord, verified } from "../state/job_list.ts";
import type { Order, Signed } from "../state/orders.ts";
import { DISK_IS_SILENT } from "../state/replica.ts";
import { CannotHelp, Connection, ConnectionLost } from "./connection.ts";

/** A command that has lost the cluster looks for it for this long. */
const PATIENCE_MS = 5 * 60_000;
const RETRY_MS = 500;

/**
 * A command's way to a cluster: through any one host, and through another when that one is lost.
 */
export class ClusterClient {
  invite: ClusterInvite;
  /** This host's address on the way to the cluster, once it has been reached. */
  localHost: string | undefined;
  private mesh: Promise<Mesh> | undefined;
  /** What the hosts that have sent this command away have said. */
  private problems: NonNullable<View["problem"]>[] = [];
  private hasSeenJob = false;
  private isClosed = false;
  private connecting: Promise<Connection> | undefined;

  /** With `signal`, calls reject with its reason. */
  constructor(
    readonly access: Access,
    readonly say: (line: string) => void,
    private readonly signal?: AbortSignal,
  ) {
    this.invite = access.invite;
  }

  get relay(): string | undefined {
    return this.invite.addresses.map(relayOf).find(Boolean);
  }

  sign(order: Order): Signed {
    return signOrder(this.access.privateKey!, order);
  }

  /** Starts to connect, so that the connection is there by the time it is needed. */
  prepare(): Promise<Connection> {
    this.connecting ??= this.connect();
    this.connecting.catch(() => {});
    return this.connecting;
  }

  /** Runs `work` with a connection, and again with another whenever that is lost. */
  async use<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    for (let lostAtMs: number | undefined, hasSaid = false;;) {
      let connection: Connection | undefined;
      try {
        connection = await this.prepare();
        return await work(connection);
      } catch (error) {
        this.signal?.throwIfAborted();
        if (connection?.isStopped) throw new JobFailedError("The cluster has been stopped");
        if (connection?.view?.problem) {
          this.problems.push(connection.view.problem);
          this.hangUp(connection);
          continue;
        }
        // No other host answers. One whose disk was only slow is tried again.
        const full = connection
          ? undefined
          : this.problems.splice(0).find(({ text }) => text !== DISK_IS_SILENT);
        if (full) throw new JobFailedError(full.text);
        const isLost = connection ? error instanceof ConnectionLost : this.localHost !== undefined;
        if (!isLost || this.isClosed) throw error;
        const hasHelped = connection?.view !== undefined && !(error instanceof CannotHelp);
        if (hasHelped) [lostAtMs, hasSaid] = [undefined, false];
        lostAtMs ??= performance.now();
        if (performance.now() - lostAtMs > PATIENCE_MS) {
          throw new SkeinError("POOL_GONE", `The cluster has been lost: ${messageOf(error)}`);
        }
        if (!hasHelped && !hasSaid) {
          this.say(
            `${connection ? messageOf(error) : "no host of the cluster answers"}; still trying`,
          );
        }
        hasSaid ||= !hasHelped;
        this.hangUp(connection);
        if (!hasHelped) await setTimeout(RETRY_MS);
      } finally {
        this.learn(connection?.view);
      }
    }
  }

  /**
   * Resolves with the first view of a job, or else of the cluster. Later ones replace
   * `connection.view`. A client watches only one thing.
   */
  async watch(connection: Connection, job?: string, isCaller?: boolean): Promise<View> {
    if (connection.view === undefined) connection.send({ type: "watch", job, isCaller });
    return this.learn(await connection.until(() => connection.view))!;
  }

  /** Watches a job. Throws if the cluster does not have it. */
  async find(connection: Connection, id: string): Promise<Job> {
    await this.watch(connection, id);
    await connection.until(() => connection.view!.job !== "pending");
    this.viewOf(connection, id);
    return this.jobOf(connection.record!, id);
  }

  /** The present view of the watched job. Throws if the cluster does not have it. */
  viewOf({ view }: Connection, id: string): JobView {
    if (typeof view!.job === "object") {
      this.hasSeenJob = true;
      return view!.job;
    }
    // After a power cut, a host without a journal may be back before one that has the job.
    if (this.hasSeenJob && view!.job !== "ended") throw new CannotHelp(`no host has the job ${id}`);
    throw new JobFailedError(
      view!.job === "ended"
        ? `The job ${id} has ended, and the cluster no longer keeps it`
        : `The cluster has no job ${JSON.stringify(id)}. "skein jobs" lists them`,
    );
  }

  jobOf(record: JobRecord, id: string): Job {
    const job = verified(record, verifier(this.invite.publicKey));
    if (job?.submission.id === id) return job;
    throw new JobFailedError(`The job ${id} is not signed with this cluster's key`);
  }

  status(): Promise<NonNullable<View["cluster"]>> {
    return this.use(async (connection) => (await this.watch(connection)).cluster!);
  }

  /**
   * Resolves, once no live host works on the job, with how it has ended: it may have done so
   * before.
   */
  cancel(id: string): Promise<JobView["status"]> {
    return this.use(async (connection) => {
      const { order, starts, ending } = await this.find(connection, id);
      if (ending === undefined) {
        const cancel = this.sign({ type: "cancel", id });
        const jobs = [{
          order,
          starts,
          ending: { type: "cancelled", atMs: Date.now(), order: cancel },
        }];
        connection.send({ type: "update", hosts: [], jobs: jobs as JobRecord[], forgotten: [] });
      }
      return await connection.until(() => {
        const { status, isSafe } = this.viewOf(connection, id);
        return status.endedAtMs !== undefined && (isSafe || status.state !== "cancelled") && status;
      });
    });
  }

  /** For a job whose submitter has been interrupted: cancels it, if a host answers in time. */
  async withdraw(id: string, withinMs: number): Promise<void> {
    const over = new AbortController();
    const { signal } = over;
    const other = new ClusterClient({ ...this.access, invite: this.invite }, () => {}, signal);
    const status = await within(withinMs, other.cancel(id).catch(() => undefined));
    if (status === undefined) this.say(`the job may go on. End it with: skein cancel ${id}`);
    over.abort();
    await other.close();
  }

  /** Stops every host that can be reached, and resolves to their number. */
  stop(): Promise<number> {
    return this.use(async (connection) => {
      const { hosts, lost } = (await this.watch(connection)).cluster!;
      const order = this.sign({ type: "stop", hosts: [...hosts, ...lost].map(({ id }) => id) });
      connection.send({ type: "stop", order });
      await connection.until(() => connection.isStopped);
      return hosts.length;
    });
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.connecting?.then((connection) => connection.close(), () => {});
    const mesh = await this.mesh?.catch(() => undefined);
    // Gossipsub's `stop` leaves this timer running, which would keep the caller's process for 5 s.
    clearTimeout(Object(mesh?.stack.services.pubsub).status?.heartbeatTimeout);
    await mesh?.stop();
  }

  private hangUp(connection: Connection | undefined): void {
    connection?.close();
    this.connecting = undefined;
  }

  private learn(view: View | undefined): View | undefined {
    if (view?.contacts.some((address) => !this.invite.addresses.includes(address))) {
      this.invite = withAddresses(this.invite, view.contacts);
      refreshAccess(this.access, view.contacts);
    }
    return view;
  }

  private async connect(): Promise<Connection> {
    const { secret } = this.invite;
    const avoided = this.problems.flatMap(({ addresses }) => addresses);
    const addresses = this.invite.addresses.filter((address) => !avoided.includes(address));
    this.mesh ??= startMesh(0, { secret, relay: this.relay });
    const [{ address, localHost }, mesh] = await Promise.all([
      firstToAnswer(addresses, 0, "cluster"),
      this.mesh,
    ]);
    const channel = await handshakeWith(
      address,
      () =>
        dialChannel<FromHost, ToHost>(mesh, [...new Set([address, ...addresses])], {
          resumes: false,
        }),
      "cluster",
    );
    this.localHost = localHost;
    return new Connection(channel, this.signal);
  }
}
