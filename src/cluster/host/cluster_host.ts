import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { acceptChannels, dialChannel } from "../../runtime/hosts/libp2p_channel.ts";
import { privateFolder } from "../../runtime/sandbox/private_folder.ts";
import { awaitDisk } from "../../runtime/storage/atomic_file.ts";
import { unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import {
  isWebSocket,
  type ListenAddresses,
  LOOPBACK,
  splitMultiaddr,
  withPort,
} from "../../transport/address.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { within } from "../../wire/deadline.ts";
import { messageOf, orUndefined } from "../../wire/errors.ts";
import { CLUSTER_OPEN_REQUESTS, DEFAULT_FAILURE_TIMEOUT_MS } from "../../wire/limits.ts";
import { type Access, readAccess, refreshAccess } from "../key_file.ts";
import { isRequest, jobSecret } from "../session.ts";
import { verifier } from "../signing.ts";
import type { AttemptEffect, Effect } from "../state/effects.ts";
import type { HostProfile, HostRecord } from "../state/host_map.ts";
import { chunksNeededFor, type Job } from "../state/job_list.ts";
import { isPeerMessage } from "../state/messages.ts";
import { DISK_STALL_MS, Replica, REPLICA_TICK_MS } from "../state/replica.ts";
import { answerTabs } from "../tabs.ts";
import type { AttemptContext } from "./context.ts";
import { HostDisk } from "./disk.ts";
import { EndedFile } from "./ended_file.ts";
import { HostNews } from "./host_news.ts";
import { ClusterJournal } from "./journal.ts";
import { interfaceTowards, isAddressGone, listenAsBefore } from "./listener.ts";
import { LiveAttempts } from "./live_attempts.ts";
import { Peeks } from "./peeks.ts";
import { bestFirst, contactsOf, type Peer, Sessions } from "./sessions.ts";

export interface HostSettings extends Omit<HostProfile, "id" | "hasJournal"> {
  python: string;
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

/** How often a host checks its address, and brings those in its files up to date. */
const CHORES_MS = 3000;
const JOURNAL_CONTACTS = 32;
/** How long a host that leaves keeps its connections, so that its last messages arrive. */
const GOODBYE_MS = 300;

/** Forty bits, in letters and digits that are hard to mistake for each other. */
function newHostId(): string {
  const letters = "0123456789abcdefghjkmnpqrstvwxyz";
  return Array.from(crypto.getRandomValues(new Uint8Array(8)), (byte) => letters[byte % 32]).join(
    "",
  );
}

/** A host of a cluster: a `Replica` with real connections, files, processes and a clock. */
export class ClusterHost {
  replica!: Replica<Peer>;
  disk!: HostDisk;
  peeks!: Peeks;
  /** Where it listens, with the port. */
  listen = "";
  private mesh!: Mesh;
  private attempts!: LiveAttempts;
  private sessions!: Sessions;
  private news!: HostNews;
  private readonly journal: ClusterJournal | undefined;
  private readonly endedFile: EndedFile;
  private readonly leaving = new AbortController();
  /** How many chunks each peer waits for. */
  private readonly wanted = new WeakMap<Peer, number>();
  private files: string[] = [];
  private contacts: string[] = [];
  private saving: Promise<unknown> | undefined;
  /** The list is replaced whenever a host's record changes, as one does when a job ends. */
  private seenLive: HostRecord[] | undefined;
  private isStepDue = false;
  private isStopped = false;

  constructor(private readonly settings: HostSettings) {
    const { journal, access: { invite: { publicKey } } } = settings;
    this.journal = journal === undefined ? undefined : new ClusterJournal(journal, publicKey);
    this.endedFile = new EndedFile(publicKey);
  }

  /** Resolves when the host has left, or the cluster has been stopped. `ready` is called once it listens. */
  async run(ready: () => Promise<void>): Promise<"left" | "stopped"> {
    const { signal } = this.leaving;
    const left = new Promise((resolve) => signal.addEventListener("abort", resolve));
    await Promise.race([left, this.open()]);
    if (signal.aborted) return "left";
    await ready();
    const ticker = setInterval(() => {
      this.replica.tick();
      this.step();
    }, REPLICA_TICK_MS);
    this.step();
    this.checkChunks();
    this.repeat(() => this.checkAddress());
    this.repeat(() => this.updateFiles());
    await left;
    this.replica.attempts.leave();
    this.step();
    await this.attempts.close();
    this.step();
    await sleep(GOODBYE_MS);
    await within(
      DISK_STALL_MS,
      Promise.all([this.saving, this.endedFile.write(this.replica.endedForGood)]),
    );
    clearInterval(ticker);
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
    // The file is needed only to start.
    const stored = file === undefined ? invite : orUndefined(() => readAccess(file).invite);
    if (stored?.publicKey === invite.publicKey) known.unshift(...stored.addresses);
    return [...new Set([...this.contacts, ...known])];
  }

  private async open(): Promise<void> {
    const {
      settings,
      journal,
      settings: { access: { invite }, name, zone, workers, memoryBytes, isStrict, isFounder, say },
    } = this;
    if (journal?.lock.problem) say(unlockedWarning("the journal", journal.lock));
    const stored = journal?.stored;
    const former = stored && !await isAddressGone(stored.listen) ? stored.listen : undefined;
    const listen = settings.listening.listen ?? (former && withPort(former, 0)) ??
      (isFounder ? LOOPBACK : await interfaceTowards(() => this.seeds, this.leaving.signal, say));
    await this.listenAt(listen, [
      ...stored ? [stored.listen] : [],
      ...isFounder ? invite.addresses : [],
    ]);
    const lent = { workers, memoryBytes, isStrict };
    const replica = this.replica = new Replica({
      profile: { id: newHostId(), name, zone, ...lent, hasJournal: journal !== undefined },
      addresses: this.mesh.addresses,
      seeds: this.seeds,
      stored,
      endedEarlier: this.endedFile.read(),
      verify: verifier(invite.publicKey),
      hashOf: sha256,
      random: Math.random,
      now: Date.now,
    });
    const changed = (): void => this.stepSoon();
    this.disk = new HostDisk(journal?.chunks ?? privateFolder("chunks"), journal, (hash) => {
      replica.lostChunk(hash);
      changed();
    });
    this.attempts = new LiveAttempts(replica.attempts, (job) => this.contextOf(job), changed);
    this.peeks = new Peeks(replica, (peek) => this.attempts.details(peek), changed);
    this.sessions = new Sessions(replica, this.peeks);
    this.news = new HostNews(replica, this.disk, say, isFounder);
    await this.save(stored ?? { jobs: [], forgotten: [] });
    await this.serve();
    this.files = [settings.access.file ?? [], settings.listens(bestFirst(this.mesh.addresses))]
      .flat();
  }

  private async listenAt(listen: string, former: string[]): Promise<void> {
    const { listening, takesTabs, access: { invite: { secret } } } = this.settings;
    ({ mesh: this.mesh, listen: this.listen } = await listenAsBefore({
      ...listening,
      listen,
      secret,
      takesTabs,
    }, former));
  }

  private serve(): Promise<void> {
    answerTabs(this.mesh, this.replica);
    return acceptChannels(this.mesh, (peer: Peer) => this.adopt(peer, false));
  }

  private contextOf(job: Job): Omit<AttemptContext, "report"> {
    const { disk, replica: { hosts: { own: { id }, live } } } = this;
    const { listening: { announce, relay }, access } = this.settings;
    const listening = {
      listen: withPort(this.listen, 0),
      announce: announce && withPort(announce, 0),
      // A relay admits a job's nodes only if the job has the cluster's own secret.
      relay: job.submission.usesRelay ? relay : undefined,
    };
    const secret = jobSecret(access.invite.secret, job.submission);
    const takesTabs = live.some(({ addresses }) => addresses.some(isWebSocket));
    return { ...this.settings, id, job, disk, secret, listening, takesTabs };
  }

  private adopt(peer: Peer, isOutbound: boolean): void {
    const { replica, sessions } = this;
    peer.isLost = (silentMs) => silentMs > DEFAULT_FAILURE_TIMEOUT_MS;
    peer.onDrain = () => this.stepSoon();
    peer.onMessage = (message) => {
      if (isRequest(message)) sessions.receive(peer, message);
      else if (isPeerMessage(message)) replica.receive(peer, message);
      this.stepSoon();
    };
    peer.closed.then(() => {
      replica.closed(peer);
      sessions.closed(peer);
      this.stepSoon();
    });
    replica.opened(peer, isOutbound);
  }

  /** What happens together is acted on together. */
  private stepSoon(): void {
    if (!this.isStepDue) setImmediate(() => this.step());
    this.isStepDue = true;
  }

  private step(): void {
    const { replica, replica: { hosts } } = this;
    this.isStepDue = false;
    replica.attempts.callers = this.sessions.callers;
    for (const effect of replica.ready()) this.perform(effect)?.then(() => this.stepSoon());
    if (hosts.live !== this.seenLive) this.endedFile.write(replica.endedForGood);
    this.seenLive = hosts.live;
    this.sessions.update();
    this.news.update();
  }

  /** Returns a promise if the replica is answered later. */
  private perform(effect: Effect<Peer>): Promise<unknown> | void {
    const { replica, disk, news } = this;
    const problemOf = (error: unknown): string => news.warn(messageOf(error));
    switch (effect.type) {
      case "save":
        return this.saving = this.save(effect).then(
          () => replica.saved(),
          (error) => replica.saved(problemOf(error)),
        );
      case "look":
        return disk.get(effect.hash).then((bytes) =>
          replica.found(effect.hash, bytes !== undefined)
        );
      case "keep":
        return disk.put(effect.hash, effect.bytes).then(
          () => replica.found(effect.hash, true),
          (error) => replica.found(effect.hash, false, problemOf(error)),
        );
      case "supply":
        return void this.supply(effect.peer, effect.hash);
      case "sweep":
        return disk.sweep(() => replica.keptChunks);
      case "send":
        // Whoever sent a letter asks again.
        if (effect.message.type !== "letter" || !effect.peer.isBehind) {
          effect.peer.send(effect.message);
        }
        return;
      case "hangUp":
        return effect.peer.close("this host has hung up");
      case "dial":
        return dialChannel(this.mesh, effect.addresses, { resumes: false })
          .then((peer) => this.adopt(peer, true), (error) => news.dialFailed(error))
          .then(() => replica.dialler.dialled(effect.addresses));
      case "refuse":
        return void effect.peer.send({ type: "refused", reason: news.warn(effect.reason) });
      case "letter":
        return this.peeks.receive(effect.from, effect.body);
      case "say":
        return this.settings.say(effect.line);
      case "stopped":
        this.isStopped = true;
        return this.leave();
      default:
        return this.attempts.perform(effect satisfies AttemptEffect);
    }
  }

  private async supply(peer: Peer, hash: string): Promise<void> {
    const open = this.wanted.get(peer) ?? 0;
    this.wanted.set(peer, open + 1);
    if (open >= CLUSTER_OPEN_REQUESTS) peer.close("it asks for too much at once");
    const bytes = peer.isOpen ? await this.disk.read(hash).catch(() => undefined) : undefined;
    peer.send({ type: "chunk", hash, bytes });
    this.wanted.set(peer, this.wanted.get(peer)! - 1);
  }

  private async save(
    { jobs, forgotten }: Pick<Effect<Peer> & { type: "save" }, "jobs" | "forgotten">,
  ): Promise<void> {
    const { listen, settings: { access: { invite: { publicKey } } } } = this;
    const contacts = [...new Set([...this.contacts, ...this.replica.dialler.seeds])].slice(
      0,
      JOURNAL_CONTACTS,
    );
    await this.journal?.save({ publicKey, listen, contacts, jobs, forgotten });
  }

  /** Finds out early what a journal has lost, while other hosts may still have it. */
  private async checkChunks(): Promise<void> {
    for (const hash of new Set(this.replica.jobs.all.flatMap(chunksNeededFor))) {
      await this.disk.read(hash).catch(() => {});
    }
  }

  private async repeat(chore: () => Promise<void>): Promise<void> {
    while (!this.leaving.signal.aborted) {
      await sleep(CHORES_MS);
      await chore().catch((error) => this.news.warn(messageOf(error)));
    }
  }

  /** A host that has lost its address listens on the new one, unless its owner has named the old. */
  private async checkAddress(): Promise<void> {
    const { mesh, listen, replica: { hosts, attempts }, settings: { listening, say } } = this;
    if (await isAddressGone(listen)) {
      const { host } = splitMultiaddr(listen);
      if (listening.listen !== undefined) {
        throw new Error(`this host no longer has ${host}, which --listen names`);
      }
      const instead = await interfaceTowards(() => this.seeds, this.leaving.signal, say);
      await this.listenAt(instead, [listen, ...mesh.addresses]);
      await this.serve();
      for (const connection of mesh.stack.getConnections()) {
        connection.abort(new Error("The address is gone"));
      }
      mesh.stop();
      attempts.restart();
      say(`this host no longer has ${host}, and listens on ${splitMultiaddr(instead).host}`);
    }
    // A relayed address comes and goes with the reservation.
    const { addresses } = this.mesh;
    if (addresses.join() !== hosts.own.addresses.join()) hosts.update({ addresses });
  }

  private async updateFiles(): Promise<void> {
    const { replica: { hosts, dialler, jobs }, settings: { access } } = this;
    if (hosts.live.length === 1) dialler.seeds = this.seeds;
    const contacts = contactsOf(hosts.live);
    if (contacts.some((address) => !this.contacts.includes(address))) {
      this.contacts = contacts;
      // The journal has them too.
      jobs.changes++;
      for (const file of this.files) {
        await awaitDisk(dirname(file));
        refreshAccess({ ...access, file }, contacts);
      }
    }
    await this.journal?.keepJobs((id) =>
      this.attempts.hasPool(id) || jobs.unfinished.includes(jobs.get(id)!)
    );
  }
}
