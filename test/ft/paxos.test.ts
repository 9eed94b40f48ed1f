// Agreement, message by message, on schedules that random search would hardly ever find.
import { afterEach, describe, expect, test, vi } from "vitest";
import { Agreements } from "../../src/ft/agreements.ts";
import { Membership } from "../../src/ft/membership.ts";
import { Paxos } from "../../src/ft/paxos.ts";
import { Series } from "../../src/ft/series.ts";
import { combineVotes, NO_VOTE } from "../../src/ft/votes.ts";
import { actorId } from "../../src/wire/ids.ts";

afterEach(() => vi.restoreAllMocks());

/** Nodes with one rank each, all of which have voted. Rank i's flag lacks bit i. */
function cluster(size) {
  const ids = [...Array(size).keys()];
  const roster = { actors: ids.map((id) => actorId(id, 1)), partitions: "quorum" };
  let inFlight = [];
  const trace = [];
  const flags = [];
  const views = ids.map(() => new Membership(ids));
  const nodes = ids.map((id) =>
    new Agreements(id, views[id], {
      send: (to, message) => inFlight.push({ from: id, to, message, type: message.message.type }),
      fence: (node, confirmed) => views[id].markDead(node, confirmed),
      answer: (_actor, _series, seq, decision) => seq === 0 && (flags[id] = decision.flag),
    })
  );
  const vote = (seq) =>
    nodes.forEach((node, id) =>
      node.vote(roster.actors[id], 4, seq, { ...NO_VOTE, flag: 31 ^ 1 << id, have: seq }, roster)
    );
  vote(0);
  const learn = (confirmed) => (who, ...dead) => {
    for (const node of dead) views[who].markDead(node, confirmed);
    nodes[who].review();
  };
  /** Delivers, in order, until no message that `wanted` picks is left. */
  const deliver = (wanted = () => true) => {
    for (let next; (next = inFlight.find(wanted));) {
      inFlight = inFlight.filter((other) => other !== next);
      if (views[next.to].deadNodes.has(next.from)) continue;
      trace.push(`${next.from} → ${next.to} ${next.type}`);
      nodes[next.to].receive(next.from, next.message);
    }
  };
  const among = (...side) => ({ from, to }) => side.includes(from) && side.includes(to);
  return {
    nodes,
    vote,
    flags,
    trace,
    deliver,
    among,
    presumes: learn(false),
    confirms: learn(true),
  };
}

test("without failures it is a two-phase commit", () => {
  const { deliver, trace, flags } = cluster(3);
  deliver();
  expect(trace).toEqual([
    "1 → 0 promise",
    "2 → 0 promise",
    "0 → 1 accept",
    "0 → 2 accept",
    "1 → 0 accepted",
    "2 → 0 accepted",
    "0 → 1 decided",
    "0 → 2 decided",
  ]);
  expect(flags).toEqual([0b11000, 0b11000, 0b11000]);
});

test("a successor prepares, and finishes what its predecessor had proposed", () => {
  const { deliver, among, confirms, trace, flags } = cluster(3);
  deliver(({ type, to }) => type === "promise" || (type === "accept" && to === 2));
  trace.length = 0;
  confirms(1, 0);
  deliver(among(1, 2));
  expect(trace).toEqual([
    "1 → 2 prepare",
    "2 → 1 promise",
    "1 → 2 accept",
    "2 → 1 accepted",
    "1 → 2 decided",
  ]);
  expect(flags.slice(1)).toEqual([0b11000, 0b11000]);
});

test("a decision is kept until the next agreement shows that all have it", () => {
  const { deliver, vote, nodes } = cluster(3);
  for (let seq = 1; seq < 5; seq++) {
    deliver();
    expect(nodes.map(({ size }) => size)).toEqual([1, 1, 1]);
    vote(seq);
    expect(nodes.map(({ size }) => size)).toEqual([2, 2, 2]);
  }
});

/** Each schedule returns the different flags that its survivors decided. */
const SCHEDULES = {
  "counting a majority of the nodes not confirmed dead": {
    run() {
      const { deliver, among, presumes, confirms, flags } = cluster(5);
      presumes(0, 3, 4);
      deliver(among(0, 1, 2));
      // Nodes 0 and 1 die. Node 2 has the decision, and is cut off from 3 and 4.
      presumes(3, 2);
      confirms(3, 0, 1);
      deliver(among(3, 4));
      return flags.slice(2);
    },
    mutate: () =>
      vi.spyOn(Series.prototype, "hasQuorum").mockImplementation(function (absentees) {
        return 2 * this.voters(absentees).length > this.nodes.length - absentees.dead.length;
      }),
  },

  "enlarging the dead set in mid-ballot": {
    run() {
      const { deliver, among, presumes, confirms, flags } = cluster(5);
      // Node 3 asks node 1 for the outcome, and the answer is slow.
      presumes(3, 0);
      deliver(among(1, 3));
      presumes(0, 2, 3);
      deliver(among(0, 1, 4));
      // Nodes 0, 1 and 4 die. Node 2 starts a ballot that counts on node 4, and then learns of that.
      presumes(2, 0, 1);
      deliver(among(2, 3));
      confirms(2, 0, 1, 4);
      deliver((message) => among(2, 3)(message) && message.type !== "decided");
      deliver(({ from, to }) => from === 1 && to === 3);
      deliver(among(2, 3));
      return flags.slice(2, 4);
    },
    mutate() {
      const { lead } = Paxos.prototype;
      vi.spyOn(Paxos.prototype, "lead").mockImplementation(function (absentees) {
        if (this.round.parent !== undefined || this.round.ballot === 0) {
          return lead.call(this, absentees);
        }
        this.round.absentees = absentees;
        this.round.children = this.round.children.filter((node) => !absentees.dead.includes(node));
      });
    },
  },

  "taking over without a prepare": {
    run() {
      const { deliver, among, confirms, flags } = cluster(3);
      // Node 0 decides and dies. Its word to node 2 is slow, and that to node 1 is lost.
      deliver(({ type }) => type !== "decided");
      confirms(1, 0);
      deliver((message) => among(1, 2)(message) && message.type !== "decided");
      deliver(({ to }) => to === 2);
      return flags.slice(1);
    },
    mutate() {
      const { receive } = Paxos.prototype;
      vi.spyOn(Paxos.prototype, "lead").mockImplementation(function (absentees) {
        this.round = this.newRound(this.series.nodes.length + this.series.self, absentees);
        const vote = combineVotes(
          this.series.localVote(0, this.votes),
          this.series.voteOfNodes(absentees.dead),
        );
        this.accept({ vote, ...absentees });
      });
      vi.spyOn(Paxos.prototype, "receive").mockImplementation(function (from, message) {
        if (message.type === "accept" && message.ballot > this.round.ballot) {
          this.round = this.newRound(message.ballot, message.value);
        }
        receive.call(this, from, message);
      });
    },
  },
};

describe.each(Object.keys(SCHEDULES))("the schedule against %s", (name) => {
  const { run, mutate } = SCHEDULES[name];
  const decisions = () => new Set(run().filter((flag) => flag !== undefined)).size;

  test("gives one decision", () => expect(decisions()).toBe(1));

  test("splits the survivors once that mistake is made", () => {
    mutate();
    expect(decisions()).toBe(2);
  });
});
