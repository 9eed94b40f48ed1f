/**
 * Decides when the ranks of a compiled program form a consistent cut. A pure state machine, which
 * rank 0 runs on the tallies of all ranks, round after round. docs/protocols.md says why it is safe.
 */
import { nameRanks } from "../../wire/errors.ts";

/** One rank's counts for one communicator. Ranks are those of the world. */
export interface CommTally {
  id: number;
  /** False once the rank has freed it and can receive nothing more on it. */
  isOpen: boolean;
  /** The number of the first collective whose end the program has not seen. */
  firstUnfinished: number;
  /** A restored rank could take part again in all its collectives from this one on. */
  firstRepeatable: number;
  started: number;
  sent: [rank: number, messages: number][];
  /** The messages that have been received whole, or whose envelopes wait in the queue. */
  arrived: number;
  /** Given if some of these ranks may not have made the communicator yet. */
  members?: readonly number[];
}

export interface Tally {
  /** Whether the module is at rest, and stays there until the verdict. */
  isStopped: boolean;
  hasEnded: boolean;
  /** The rank's unfinished sends, less the queued messages whose data is still at their senders. */
  unsettledSends: number;
  comms: CommTally[];
}

/** By a communicator's id: the collectives that a rank must finish before it stops. */
export type Goals = Map<number, number>;

/**
 * By a communicator's id: the first collective that restored ranks carry out. One that is missing is
 * done with, and all ranks may forget it.
 */
export type Firsts = Map<number, number>;

export type Verdict =
  /** Every module has exited. */
  | { type: "end" }
  | { type: "save"; firsts: Firsts }
  /** `goals` has an entry for each rank. */
  | { type: "count"; goals: Goals[]; pauseMs: number }
  | { type: "giveUp"; obstacle: string; retryMs: number };

/** How long the others stay stopped for a rank that comes no nearer. Each failure doubles it. */
const FIRST_PATIENCE_MS = 250;
const LAST_PATIENCE_MS = 16_000;
/** The next try waits this many times as long, so that failures cost little of the program's time. */
const RETRY_FACTOR = 8;
/** Matched messages always arrive, so only a very slow network makes them outlast this. */
const TRANSFER_PATIENCE_MS = 60_000;
const LONGEST_PAUSE_MS = 10;

type Member = CommTally & { rank: number };

/** A rank that has yet to make a communicator is one step before its first collective. */
const NOT_MADE = { firstUnfinished: -1, started: -1 };

const highest = (numbers: number[]): number => numbers.reduce((a, b) => Math.max(a, b));
const lowest = (numbers: number[]): number => numbers.reduce((a, b) => Math.min(a, b));
const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

/** Each communicator's tallies. */
function byComm(tallies: Tally[]): Map<number, Member[]> {
  const all = tallies.flatMap(({ comms }, rank) => comms.map((comm) => ({ ...comm, rank })));
  return Map.groupBy(all, ({ id }) => id);
}

function firstsOf(tallies: Tally[]): Firsts {
  const firsts: Firsts = new Map();
  for (const [id, members] of byComm(tallies)) {
    if (members.some(({ isOpen }) => isOpen)) {
      firsts.set(id, lowest(members.map(({ firstUnfinished }) => firstUnfinished)));
    }
  }
  return firsts;
}

export class Cut {
  private patienceMs = FIRST_PATIENCE_MS;
  /** Of the present try: its rounds, the least that ranks were behind, and since when. */
  private rounds = 0;
  private distance = Infinity;
  private sinceMs = 0;

  judge(tallies: Tally[], nowMs: number): Verdict {
    const verdict = this.verdictOn(tallies, nowMs);
    this.rounds++;
    if (verdict.type !== "count") [this.rounds, this.distance] = [0, Infinity];
    if (verdict.type === "save") this.patienceMs = FIRST_PATIENCE_MS;
    return verdict;
  }

  /** Also call it if some rank cannot be saved after a verdict of "save". */
  giveUp(obstacle: string): Verdict & { type: "giveUp" } {
    const retryMs = RETRY_FACTOR * this.patienceMs;
    this.patienceMs = Math.min(LAST_PATIENCE_MS, 2 * this.patienceMs);
    return { type: "giveUp", obstacle, retryMs };
  }

  private verdictOn(tallies: Tally[], nowMs: number): Verdict {
    if (tallies.every(({ hasEnded }) => hasEnded)) return { type: "end" };
    const { goals, distance } = this.goalsOf(tallies);
    const moving = [...tallies.keys()].filter((rank) => !tallies[rank].isStopped);
    const isStill = distance === 0 && moving.length === 0;
    if (isStill && this.isDrained(tallies)) return { type: "save", firsts: firstsOf(tallies) };
    if (distance < this.distance) [this.distance, this.sinceMs] = [distance, nowMs];
    if (nowMs - this.sinceMs <= (isStill ? TRANSFER_PATIENCE_MS : this.patienceMs)) {
      const pauseMs = this.rounds < 2 ? 0 : Math.min(LONGEST_PAUSE_MS, this.rounds - 1);
      return { type: "count", goals, pauseMs };
    }
    if (isStill) return this.giveUp("messages that are under way do not arrive");
    const behind = [...goals.keys()].filter((rank) => goals[rank].size > 0);
    return this.giveUp(
      behind.length > 0
        ? `${nameRanks(behind)} did not finish a collective that another rank cannot repeat`
        : `${nameRanks(moving)} stayed in an error handler, an attribute's function or a file call`,
    );
  }

  /**
   * Finds the ranks that have not finished a collective which another could not repeat, or have not
   * started one that a rank which still runs may be waiting for.
   */
  private goalsOf(tallies: Tally[]): { goals: Goals[]; distance: number } {
    const goals = tallies.map((): Goals => new Map());
    let distance = 0;
    for (const [id, members] of byComm(tallies)) {
      const unrepeatable = highest(members.map(({ firstRepeatable }) => firstRepeatable));
      const waiters = members.filter(({ rank, firstUnfinished, started }) =>
        !tallies[rank].isStopped && firstUnfinished < started
      );
      const awaited = highest([-1, ...waiters.map(({ started }) => started)]);
      const reached = new Map(members[0].members?.map((rank) => [rank, NOT_MADE]));
      for (const member of members) reached.set(member.rank, member);
      for (const [rank, { firstUnfinished, started }] of reached) {
        const goal = started < awaited ? Math.max(awaited, unrepeatable) : unrepeatable;
        if (firstUnfinished >= goal) continue;
        goals[rank].set(id, goal);
        distance += goal - firstUnfinished;
      }
    }
    return { goals, distance };
  }

  /** Whether each message has been received, or waits in a queue with all its data in one place. */
  private isDrained(tallies: Tally[]): boolean {
    for (const members of byComm(tallies).values()) {
      const sentTo = Map.groupBy(members.flatMap(({ sent }) => sent), ([rank]) => rank);
      for (const { rank, isOpen, arrived } of members) {
        const expected = sum(sentTo.get(rank)?.map(([, messages]) => messages) ?? []);
        if (isOpen && arrived !== expected) return false;
      }
    }
    return sum(tallies.map(({ unsettledSends }) => unsettledSends)) === 0;
  }
}
