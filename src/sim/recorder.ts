import type { Envelope } from "../actors/operations.ts";
import type { Place } from "../collectives/layout.ts";
import type { Frame } from "../wire/frame.ts";
import type { ActorId } from "../wire/ids.ts";
import { Queue } from "../wire/queue.ts";
import type { Clock } from "./clock.ts";

/** What a run cost. A message is one from rank to rank, including those inside collectives. */
export interface Counts {
  messages: number;
  bytes: number;
  /** The messages that left their node, their host and their zone. */
  crossings: { node: number; host: number; zone: number };
  /** The longest chain of messages in which each was sent after the one before was received. */
  steps: number;
  /** The most zone crossings in any such chain. */
  zoneSteps: number;
  /** Batches between nodes, agreements and notices included, but not heartbeats or gossip. */
  packets: number;
}

/** In the Trace Event format, which Perfetto opens when it is saved as JSON. */
export interface Trace {
  traceEvents: Record<string, unknown>[];
}

interface Chain {
  id: number;
  steps: number;
  zoneSteps: number;
}

const MAX_TRACE_EVENTS = 1_000_000;
const START: Chain = { id: 0, steps: 0, zoneSteps: 0 };

/** Counts the messages of a run, and draws its trace. */
export class Recorder {
  counts!: Counts;
  private chains: Chain[] = [];
  private readonly underWay = new Map<string, Queue<Chain>>();
  private readonly events: Trace["traceEvents"] | undefined;
  private readonly openSlices = new Map<number, Record<string, unknown>>();
  private lastId = 0;
  private readonly places: Place[] = [];
  private readonly indices = new Map<ActorId, number>();

  constructor(private readonly clock: Clock, traces: boolean) {
    this.reset();
    if (traces) this.events = [];
  }

  /** Registers a rank. The other methods identify it by its index in the order of these calls. */
  add(actor: ActorId, place: Place, name: string): void {
    this.indices.set(actor, this.places.length);
    const [pid, tid] = [place.node + 1, this.places.push(place)];
    this.events?.push(
      { ph: "M", name: "process_name", pid, args: { name: `node ${place.node}` } },
      { ph: "M", name: "thread_name", pid, tid, args: { name } },
    );
  }

  /** Starts counting afresh. */
  reset(): void {
    const crossings = { node: 0, host: 0, zone: 0 };
    this.counts = { messages: 0, bytes: 0, crossings, steps: 0, zoneSteps: 0, packets: 0 };
    this.chains = [];
  }

  sent(rank: number, frame: Frame): void {
    const { counts, places } = this;
    const receiver = this.indices.get(frame.dst)!;
    const [from, to] = [places[rank], places[receiver]];
    counts.messages++;
    counts.bytes += frame.size;
    for (const level of ["node", "host", "zone"] as const) {
      if (from[level] !== to[level]) counts.crossings[level]++;
    }
    const { steps, zoneSteps } = this.chains[rank] ?? START;
    const chain = {
      id: ++this.lastId,
      steps: steps + 1,
      zoneSteps: zoneSteps + Number(from.zone !== to.zone),
    };
    const pair = `${frame.src} ${receiver} ${frame.context} ${frame.tag}`;
    if (!this.underWay.has(pair)) this.underWay.set(pair, new Queue());
    this.underWay.get(pair)!.push(chain);
    this.draw(rank, { ph: "s", cat: "message", name: "message", id: chain.id });
  }

  received(rank: number, context: number, { source, tag }: Envelope): void {
    const pair = `${source} ${rank} ${context} ${tag}`;
    const queue = this.underWay.get(pair);
    // A message to oneself is not counted.
    if (queue === undefined) return;
    const chain = queue.shift()!;
    if (queue.length === 0) this.underWay.delete(pair);
    const known = this.chains[rank] ?? START;
    const steps = Math.max(known.steps, chain.steps);
    const zoneSteps = Math.max(known.zoneSteps, chain.zoneSteps);
    this.chains[rank] = { id: 0, steps, zoneSteps };
    this.counts.steps = Math.max(this.counts.steps, steps);
    this.counts.zoneSteps = Math.max(this.counts.zoneSteps, zoneSteps);
    this.draw(rank, { ph: "f", bp: "e", cat: "message", name: "message", id: chain.id });
  }

  /**
   * Starts the trace slice of a call, and ends the rank's previous one. Omit `name` when the rank
   * ends.
   */
  call(rank: number, name?: string): void {
    if (this.events === undefined) return;
    const open = this.openSlices.get(rank);
    if (open !== undefined) open.dur = 1000 * this.clock.nowMs - (open.ts as number);
    this.openSlices.delete(rank);
    const slice = name && this.draw(rank, { ph: "X", name, dur: 0 });
    if (slice) this.openSlices.set(rank, slice);
  }

  mark(name: string, args: object): void {
    this.draw(0, { ph: "i", s: "g", name, args });
  }

  trace(): Trace | undefined {
    for (const rank of [...this.openSlices.keys()]) this.call(rank);
    return this.events && { traceEvents: this.events };
  }

  private draw(rank: number, event: Record<string, unknown>): Record<string, unknown> | undefined {
    if (this.events === undefined || this.events.length >= MAX_TRACE_EVENTS) return undefined;
    const pid = this.places[rank].node + 1;
    this.events.push(Object.assign(event, { pid, tid: rank + 1, ts: 1000 * this.clock.nowMs }));
    return event;
  }
}
