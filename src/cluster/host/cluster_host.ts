import { isDeepStrictEqual } from "node:util";
import { pipeOn } from "../../program/hosts/libp2p_pipe.ts";
import type { Pipe } from "../../runtime/hosts/pipe.ts";
import { privateFolder } from "../../runtime/sandbox/private_folder.ts";
import { unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { type ListenAddresses, LOOPBACK, withPort } from "../../transport/address.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { openStream } from "../../transport/libp2p/streams.ts";
import { messageOf } from "../../wire/errors.ts";
import { type Access, readAccess, refreshAccess } from "../key_file.ts";
import { CLUSTER_PROTOCOL, type FromHost, isRequest } from "../session.ts";
import { verifier } from "../signing.ts";
import type { HostProfile, HostRecord } from "../state/host_map.ts";
import { contentsOf, recordOf, verified } from "../state/job_list.ts";
import { isPeerMessage } from "../state/messages.ts";
import { type Peer, Replica, REPLICA_TICK_MS } from "../state/replica.ts";
import { answerTab, type TabQuestion } from "../tabs.ts";
import { ChunkFolder } from "./chunk_folder.ts";
import { EndedFile } from "./ended_file.ts";
import { HostNews } from "./host_news.ts";
import { JobRuns } from "./job_runs.ts";
import { ClusterJournal } from "./journal.ts";
import { interfaceTowards, listenAsBefore } from "./listener.ts";
import { bestFirst, type Client, contactsOf, Sessions } from "./sessions.ts";

export interface HostSettings extends Pick<HostProfile, "name" | "zone" | "workers"> {
  access: Access;
  listening: ListenAddresses;
  /** Whether this is `skein cluster start`, which listens without waiting for another host. */
  isFounder: boolean;
  takesTabs: boolean;
  grants: string[];
  graceMs?: number;
  journal?: string;
  say(line: string): void;
  /**
   * Called once the host listens. It may name more files whose addresses are to be kept current.
   */
  listens(addresses: string[]): string[];
}

/** A host that starts waits this long to hear of the others, before it works on jobs alone. */
const SETTLE_MS = 2000;
/** How often the addresses in files are brought up to date, and a failed journal is tried again. */
const FILES_MS = 3000;
/** How long a host that leaves keeps its connections, so that its last messages arrive. */
const GOODBYE_MS = 300;

/** Forty bits, in letters and digits that are hard to mistake for each other. */
function newHostId(): string {
  const letters = "0123456789abcdefghjkmnpqrstvwxyz";
  return Array.from(crypto.getRandomValues(new Uint8Array(8)), (byte) => letters[byte % 32]).join(
    "",
  );
}

/**
 * A host of a cluster: a `Replica` with real connections, files and a clock, and the runs of its
 * jobs.
 */
export class ClusterHost {
  /** Called whenever the host has acted on news. */
  readonly listeners = new Set<() => void>();
  replica!: Replica;
  mesh!: Mesh;
  store!: ChunkFolder;
  /** Where it listens, with the port. */
  listen = "";
  private runs!: JobRuns;
  private sessions!: Sessions;
  private news!: HostNews;
  private readonly journal: ClusterJournal | undefined;
  private readonly endedFile: EndedFile;
  private readonly leaving = new AbortController();
  private files: string[] = [];
  private contacts: string[] = [];
  /** The list is replaced whenever a host's record changes, as one does when a job ends. */
  private seenLive: HostRecord[] | undefined;
  private settledAtMs = Infinity;
  private isStepDue = false;
  private isStopped = false;

  constructor(private readonly settings: HostSettings) {
    const { journal, access: { invite: { publicKey } } } = settings;
    this.journal = journal === undefined ? undefined : new ClusterJournal(journal, publicKey);
    this.endedFile = new EndedFile(publicKey);
  }

  /**
   * Resolves when the host has left, or the cluster has been stopped. `ready` is called before any
   * job runs.
   */
  async run(ready: () => Promise<void>): Promise<"left" | "stopped"> {
    const { signal } = this.leaving;
    const left = new Promise((resolve) => signal.addEventListener("abort", resolve));
    await Promise.race([left, this.open()]);
    if (signal.aborted) return "left";
    await ready();
    const timers = [
      setInterval(() => (this.replica.tick(), this.step()), REPLICA_TICK_MS),
      setInterval(() => this.updateFiles(), FILES_MS),
    ];
    this.replica.dialler.tick(0);
    this.step();
    await left;
    await this.runs.leave();
    this.step();
    await new Promise((resolve) => setTimeout(resolve, GOODBYE_MS));
    timers.forEach(clearInterval);
    this.journal?.lock.release();
    return this.isStopped ? "stopped" : "left";
  }

  /** Hands this host's work back, and lets the cluster go on without it. */
  leave(): void {
    this.leaving.abort();
  }

  /** Where to look for other hosts. The invite file may have been brought up to date meanwhile. */
  private get seeds(): string[] {
    const { invite, file } = this.settings.access;
    const known = [...invite.addresses, ...this.journal?.stored?.contacts ?? []];
    try {
      const stored = file === undefined ? invite : readAccess(file).invite;
      if (stored.publicKey === invite.publicKey) known.unshift(...stored.addresses);
    } catch {
      // The file is needed only to start.
    }
    return [...new Set(known)];
  }

  private async open(): Promise<void> {
    const { settings, journal, settings: { access: { invite }, isFounder, takesTabs, say } } = this;
    if (journal?.lock.problem) say(unlockedWarning("the journal", journal.lock));
    const stored = journal?.stored;
    const listen = settings.listening.listen ?? (stored && withPort(stored.listen, 0)) ??
      (isFounder ? LOOPBACK : await interfaceTowards(() => this.seeds, this.leaving.signal, say));
    ({ mesh: this.mesh, listen: this.listen } = await listenAsBefore(
      { ...settings.listening, listen, secret: invite.secret, takesTabs },
      [...stored ? [stored.listen] : [], ...isFounder ? invite.addresses : []],
    ));
    const store = this.store = new ChunkFolder(
      journal?.chunks ?? privateFolder("chunks"),
      journal !== undefined,
    );
    const verify = verifier(invite.publicKey);
    const { name, zone, workers, grants, graceMs, listening: { announce, relay } } = settings;
    const profile = { id: newHostId(), name, zone, workers, hasJournal: journal !== undefined };
    const replica = this.replica = new Replica(profile, this.mesh.addresses, {
      store,
      verify,
      random: Math.random,
      dial: (addresses, done) => void this.dial(addresses).finally(done),
      save: () => this.save(),
      refused: (peer, reason) => {
        this.news.warn(reason);
        (peer as Peer & Client).send({ type: "refused", reason });
      },
      stopped: () => (this.isStopped = true, this.leave()),
    }, this.endedFile.read());
    replica.jobs.forget(stored?.forgotten ?? []);
    for (const job of (stored?.jobs ?? []).map((record) => verified(record, verify))) {
      const hashes = job && contentsOf(job).flatMap(({ hashes }) => hashes);
      if (hashes?.every((hash) => store.has(hash))) replica.jobs.restore(job!);
      else {say(
          `the journal's copy of ${job?.submission.id ?? "a job"} is damaged, and is left out`,
        );}
    }
    const listening = {
      listen: withPort(listen, 0),
      announce: announce && withPort(announce, 0),
      relay,
    };
    const changed = (): void => this.stepSoon();
    const context = { replica, store, journal, invite, listening, grants, graceMs, say, changed };
    this.runs = new JobRuns(context);
    this.sessions = new Sessions(replica, this.runs);
    this.news = new HostNews(replica, say, isFounder);
    const { seeds } = this;
    replica.dialler.seeds = seeds;
    const isAlone = seeds.every((address) => this.mesh.addresses.includes(address));
    this.settledAtMs = performance.now() + (isAlone ? 0 : SETTLE_MS);
    journal?.save(this.record);
    await this.mesh.stack.handle(
      CLUSTER_PROTOCOL,
      (stream, connection) => this.adopt(pipeOn(stream, connection), false),
    );
    this.answerTabs();
    this.files = [settings.access.file ?? [], settings.listens(bestFirst(this.mesh.addresses))]
      .flat();
  }

  /** A tab asks as `skein status` asks a pool. Nothing else uses this mesh's own protocol. */
  private answerTabs(): void {
    const { hosts, jobs } = this.replica;
    const ignore = (): void => {};
    this.mesh.events = {
      opened: (node) => this.mesh.hangUp(node),
      closed: ignore,
      refused: ignore,
      packet: ignore,
      malformed: ignore,
      gossip: () => false,
      welcome: ({ isQuery, joining }) =>
        isQuery ? answerTab(hosts.live, jobs.unfinished, joining as TabQuestion) : undefined,
    };
  }

  private async dial(addresses: string[]): Promise<void> {
    try {
      const { stream, connection } = await openStream(this.mesh.stack, addresses, CLUSTER_PROTOCOL);
      this.adopt(pipeOn(stream, connection), true);
    } catch (error) {
      this.news.dialFailed(error);
    }
  }

  private adopt(pipe: Pipe<unknown, FromHost>, isOutbound: boolean): void {
    const { replica, sessions } = this;
    const peer: Peer & Client = {
      send: (message: FromHost) => void pipe.send(message),
      close: () => pipe.close("this host has hung up"),
    };
    pipe.onMessage = (message) => {
      if (isRequest(message)) sessions.receive(peer, message);
      else if (isPeerMessage(message)) {
        replica.receive(peer, message);
        if (message.type === "beat") return;
      }
      this.stepSoon();
    };
    pipe.closed.then(() => {
      replica.closed(peer);
      sessions.closed(peer);
      this.stepSoon();
    });
    replica.opened(peer, isOutbound);
  }

  /** Messages that arrive together are acted on together. */
  private stepSoon(): void {
    if (!this.isStepDue) setImmediate(() => (this.isStepDue = false, this.step()));
    this.isStepDue = true;
  }

  private step(): void {
    const { replica, replica: { hosts }, runs, sessions } = this;
    const publish = (): void => {
      const work = sessions.addTo(runs.work);
      if (!isDeepStrictEqual(work, hosts.own.work)) hosts.update({ work });
    };
    publish();
    replica.settle();
    if (hosts.live.length > 1) this.settledAtMs = 0;
    const isSettled = performance.now() >= this.settledAtMs;
    if (isSettled) runs.adjust();
    publish();
    replica.flush();
    if (hosts.live !== this.seenLive) this.endedFile.write(replica.endedForGood);
    this.seenLive = hosts.live;
    sessions.update(isSettled);
    this.news.update();
    for (const listener of this.listeners) listener();
  }

  private get record(): Parameters<ClusterJournal["save"]>[0] {
    const { listen, replica: { jobs, dialler }, settings: { access: { invite } } } = this;
    return {
      publicKey: invite.publicKey,
      listen,
      contacts: [...new Set([...this.contacts, ...dialler.seeds])].slice(0, 32),
      jobs: jobs.all.map(recordOf),
      forgotten: jobs.forgotten.ranges,
    };
  }

  /** A host whose journal fails goes on working, and tells the others not to rely on it. */
  private save(): void {
    const { journal, replica: { hosts } } = this;
    if (journal === undefined) return;
    let hasJournal = true;
    try {
      journal.save(this.record);
    } catch (error) {
      hasJournal = false;
      this.news.warn(messageOf(error));
    }
    if (hasJournal !== hosts.own.hasJournal) hosts.update({ hasJournal });
  }

  private updateFiles(): void {
    const { journal, mesh, replica: { hosts, dialler, jobs }, settings: { access } } = this;
    // A relayed address comes and goes with the reservation.
    if (mesh.addresses.join() !== hosts.own.addresses.join()) {
      hosts.update({ addresses: mesh.addresses });
    }
    if (hosts.live.length === 1) dialler.seeds = [...new Set([...this.contacts, ...this.seeds])];
    journal?.keepJobs([
      ...jobs.unfinished.map(({ submission }) => submission.id),
      ...this.runs.ids,
    ]);
    const contacts = contactsOf(hosts.live);
    const hasMoved = contacts.some((address) => !this.contacts.includes(address));
    if (hasMoved) {
      this.contacts = contacts;
      for (const file of this.files) refreshAccess({ ...access, file }, contacts);
    }
    if (journal && (hasMoved || !hosts.own.hasJournal)) this.save();
  }
}
