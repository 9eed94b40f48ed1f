// A cluster's production state machines, on simulated hosts with simulated disks and connections.
import { Replica, REPLICA_TICK_MS } from "../../src/cluster/state/replica.ts";
import { Clock, seededRandom } from "../../src/sim/clock.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS } from "../../src/wire/limits.ts";

/** Here a signature is a mark that only `sign` gives, and a chunk is its own hash. */
const SIGNATURE = Symbol("signed");
export const sign = (order) => ({ body: order, signature: SIGNATURE });
const verify = ({ body, signature }) => signature === SIGNATURE ? body : undefined;

const BEAT_MS = 2500;
export const DISK_IS_FULL = "The disk is full";

export function submission(id, { submittedAtMs = 0, chunks = 2, kind = "pool" } = {}) {
  const hashes = Array.from({ length: chunks }, (_, at) => `${id} chunk ${at}`);
  const what = kind === "pool"
    ? { manifest: { spec: {}, facts: { total: 100 } } }
    : { ranks: 1, spares: 0 };
  return { type: "submit", id, kind, ...what, submittedAtMs, contents: { bytes: chunks, hashes } };
}

export class SimulatedCluster {
  clock = new Clock();
  /** The present process of each machine, if it is up. Machine 0 is in the invite. */
  hosts = [];
  /** Which side of a partition each machine is on. */
  sides = [];
  journals = new Map();
  messages = 0;
  starts = 0;
  /** Called after each step of a host. */
  onStep = () => {};
  /** Carries out what a host decides about its attempts. By default they never end. */
  onAttempt = () => {};

  constructor(seed) {
    this.random = seededRandom(seed, 0);
  }

  get running() {
    return this.hosts.filter((host) => host?.isAlive);
  }

  start(machine, { hasJournal = false, isBehindNat = false, seeds = ["0"] } = {}) {
    const stored = hasJournal ? this.journals.get(machine) : undefined;
    const host = this.hosts[machine] = {
      machine,
      address: this.hosts[machine]?.address ?? `${machine}`,
      isAlive: true,
      isBehindNat,
      chunks: stored?.chunks ?? new Set(),
      diskFreeAtMs: 0,
      ends: new Set(),
      refusals: [],
    };
    host.replica = new Replica({
      profile: {
        id: `h${this.starts++}`,
        name: `${machine}`,
        workers: 1,
        memoryBytes: 2 ** 30,
        isStrict: false,
        hasJournal,
      },
      addresses: [host.address],
      seeds,
      stored,
      verify,
      hashOf: (bytes) => bytes,
      random: this.random,
      now: () => this.clock.nowMs,
    });
    const tick = () => {
      host.replica.tick();
      this.later(host, REPLICA_TICK_MS, tick);
    };
    this.later(host, this.random() * REPLICA_TICK_MS, tick);
    this.act(host, () => {});
    return host;
  }

  /** With `isSilent` the machine loses power, and its peers see no connection close. */
  kill(host, isSilent = false) {
    host.isAlive = false;
    if (!isSilent) host.ends.forEach((end) => end.close());
  }

  /** Gives a host another address. Its connections break without a word, and it notices soon. */
  move(host, address) {
    host.address = address;
    this.later(host, 3000 * this.random(), () => {
      host.replica.hosts.update({ addresses: [host.address] });
      host.replica.attempts.restart();
    });
  }

  act(host, step) {
    if (!host.isAlive) return;
    step();
    for (const effect of host.replica.ready()) this.perform(host, effect);
    this.onStep(host);
  }

  later(host, ms, step) {
    this.clock.after(ms, () => this.act(host, step));
  }

  /** A disk does one thing after another. To stall it, move `diskFreeAtMs` on. */
  onDisk(host, step) {
    host.diskFreeAtMs = Math.max(host.diskFreeAtMs, this.clock.nowMs) + 5 * this.random();
    this.later(host, host.diskFreeAtMs - this.clock.nowMs, step);
  }

  /** Returns whether the host has the chunk, and tells its replica if not. */
  read(host, hash) {
    if (!host.chunks.has(hash)) host.replica.lostChunk(hash);
    return host.chunks.has(hash);
  }

  perform(host, effect) {
    const { replica, chunks } = host;
    const { type, peer, hash } = effect;
    const problem = () => host.isDiskFull ? DISK_IS_FULL : undefined;
    switch (type) {
      case "save":
        return this.onDisk(host, () => {
          if (!host.isDiskFull) this.journals.set(host.machine, { ...effect, chunks });
          replica.saved(problem());
        });
      case "look":
        return this.onDisk(host, () => replica.found(hash, chunks.has(hash)));
      case "keep":
        return this.onDisk(host, () => {
          if (!host.isDiskFull) chunks.add(hash);
          replica.found(hash, !host.isDiskFull, problem());
        });
      case "supply":
        return this.onDisk(host, () => {
          peer.send({ type: "chunk", hash, bytes: this.read(host, hash) ? hash : undefined });
        });
      case "sweep":
        return this.onDisk(host, () => {
          for (const needless of chunks.difference(replica.keptChunks)) chunks.delete(needless);
        });
      case "send":
        return peer.send(effect.message);
      case "hangUp":
        return peer.close();
      case "dial":
        return this.dial(host, effect.addresses);
      case "refuse":
        return host.refusals.push(effect.reason);
      case "stopped":
        return this.clock.after(100, () => this.kill(host));
      case "say":
      case "letter":
        return;
      default:
        return this.onAttempt(host, effect);
    }
  }

  /** A command that connects, says one thing, and answers requests for chunks. */
  tell(host, message) {
    const { replica } = host;
    const command = {
      close() {},
      send: ({ type, hash }) => {
        if (type !== "want") return;
        const chunk = { type: "chunk", hash, bytes: hash };
        this.later(host, this.latency(), () => replica.receive(command, chunk));
      },
    };
    this.act(host, () => {
      replica.opened(command, false);
      replica.receive(command, message);
    });
    this.later(host, 30_000, () => replica.closed(command));
  }

  offer(host, record) {
    this.tell(host, { type: "update", hosts: [], jobs: [record], forgotten: [] });
  }

  runFor(ms) {
    let isOver = false;
    this.clock.after(ms, () => isOver = true);
    while (!isOver) this.clock.step();
  }

  latency() {
    return 1 + 300 * this.random() ** 4;
  }

  passes(a, b) {
    return a.isAlive && b.isAlive && this.sides[a.machine] === this.sides[b.machine];
  }

  dial(from, addresses) {
    const done = () => from.replica.dialler.dialled(addresses);
    this.clock.after(this.latency(), () => {
      const to = this.running.find(({ address }) => address === addresses[0]);
      if (to === undefined || !from.isAlive) return this.act(from, done);
      if (to.isBehindNat || !this.passes(from, to)) return this.later(from, 20_000, done);
      const ends = this.connect(from, to);
      this.act(to, () => to.replica.opened(ends[1], false));
      this.act(from, () => from.replica.opened(ends[0], true));
      this.act(from, done);
    });
  }

  /** Like a channel, a connection keeps order, waits out a short partition, and ends after a long one. */
  connect(...both) {
    const route = () => both.map(({ address }) => address).join();
    const made = route();
    const ends = both.map((host, at) => {
      const other = both[1 - at];
      const passes = () =>
        route() === made && this.sides[host.machine] === this.sides[other.machine];
      const queue = [];
      const deliver = () => {
        if (!other.isAlive || !other.ends.has(ends[1 - at])) return;
        if (!passes()) return this.clock.after(2000, deliver);
        this.act(other, queue[0]);
        queue.shift();
        if (queue.length > 0) this.clock.after(this.latency() / 4, deliver);
      };
      const post = (step) => queue.push(step) === 1 && this.clock.after(this.latency(), deliver);
      const end = {
        send: (message) => {
          this.messages++;
          post(() => other.replica.receive(ends[1 - at], message));
        },
        close: () => host.ends.delete(end) && post(() => ends[1 - at].lose()),
        lose: () => {
          end.close();
          host.replica.closed(end);
        },
      };
      const beat = (silentMs) => {
        if (!host.isAlive || !host.ends.has(end)) return;
        if (silentMs > DEFAULT_FAILURE_TIMEOUT_MS) return this.act(host, end.lose);
        this.clock.after(BEAT_MS, () => beat(other.isAlive && passes() ? 0 : silentMs + BEAT_MS));
      };
      host.ends.add(end);
      beat(0);
      return end;
    });
    return ends;
  }
}
