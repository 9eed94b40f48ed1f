// Runs a pool's real members, masters and workers in the simulator, under churn and partitions.
import { Member, MEMBER_TICK_MS } from "../../src/pool/node/member.ts";
import { isAhead, POOL_BUDGET_BYTES } from "../../src/pool/protocol.ts";
import { collect, ResultLog } from "../../src/pool/results/result_log.ts";
import { MemoryStorage } from "../../src/runtime/storage/storage.ts";
import { startActor } from "../../src/pool/actor/start_actor.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { Machine } from "../../src/sim/machine.ts";
import { SimNode } from "../../src/sim/sim_node.ts";
import { SimThread } from "../../src/sim/sim_thread.ts";

export const TIMEOUT_MS = 2000;

/** `script` is given the world, and schedules its faults. Resolves when every live host is done. */
export async function runPool(
  { seed = 0, hosts: hostCount, tasks, taskMs, slowness = [], isLogged = false },
  script = () => {},
) {
  const manifest = {
    id: "job",
    spec: { name: "job", args: [], seed: 3, isOpen: false },
    facts: { total: tasks, isLogged, math: "any", fingerprint: "any" },
    blobs: {},
    timeoutMs: TIMEOUT_MS,
  };
  const log = { runs: 0, leaderships: [], restarts: [] };
  const jobOn = (host) => ({
    async run(index, { random, data }) {
      await new Promise((resolve) =>
        setTimeout(resolve, taskMs * (slowness[host.id] ?? 1) * (0.5 + Math.random()))
      );
      log.runs++;
      return random() * 7 ** (index % 19) + data[2];
    },
    ...isLogged ? {} : { initial: 0, reduce: (a, b) => a + b },
  });
  const members = [];
  const hostOf = [];
  const machine = new Machine({
    seed,
    quiet: false,
    ringMs: 0.01,
    latencyMs: () => 2,
    event: (node, event) => members[node].receive(event),
    packet() {},
  });
  const { clock, network, nodes } = machine;
  const hosts = Array.from(
    { length: hostCount },
    (_, id) => ({ id, side: 0, contacts: [["0"]], missing: 1, storage: new MemoryStorage() }),
  );
  const sameSide = (a, b) => hostOf[a].side === hostOf[b].side;
  network.passes = (from, to) => sameSide(from, to) && !nodes[to].isFrozen;
  const answering = (host, addresses) =>
    addresses.flat().map((address) => hosts[address]).find((other) =>
      other !== host && other.side === host.side && nodes[other.node]?.isAlive &&
      !nodes[other.node].isFrozen && !nodes[other.node].core.isExpelled
    );

  /** What a supervisor does: joins where it can, and otherwise carries on alone if it has the job. */
  function startNode(host, addresses = host.contacts) {
    if (host.outcome || host.isGone) return;
    const contact = answering(host, addresses);
    if (contact === undefined && host.missing > 0) return void (host.isGone = true);
    const id = host.node = nodes.length;
    hostOf[id] = host;
    const known = contact ? nodes[contact.node].core.membership.nodes : [];
    const node = nodes[id] = new SimNode({
      id,
      nodes: [...known, id],
      timeoutMs: TIMEOUT_MS,
      partitions: "continue",
    }, machine);
    node.onRefused = (other) => node.core.declareDead(other, false);
    const start = (actor, setup) => {
      const thread = new SimThread(
        actor,
        node,
        machine,
        POOL_BUDGET_BYTES,
        seededRandom(seed, actor),
      );
      machine.threads.set(actor, thread);
      const seat = {
        now: () => clock.nowMs,
        report: (report) => thread.actor.sendToNode({ type: "report", report }),
      };
      thread.run(() =>
        startActor(
          thread.actor,
          setup,
          { data: Uint8Array.of(1, 2, 3) },
          seat,
          async () => await jobOn(host),
        )
      );
    };
    const setup = {
      id,
      manifest,
      profile: { name: `${host.id}`, workers: 2, canLead: true },
      snapshot: host.snapshot,
      lost: host.contacts,
    };
    const member = members[id] = new Member(node.core, setup, {
      seats: { start },
      log: new ResultLog(host.storage).scan(),
      missingChunks: () => host.missing,
      fetch: (supplier) =>
        node.later(1, () => {
          const isThere = nodes[supplier].isAlive && network.passes(id, supplier);
          if (isThere && hostOf[supplier].missing === 0) host.missing = 0;
          member.fetched();
        }),
      now: () => clock.nowMs,
      addressesOf: (other) => hostOf[other] ? [`${hostOf[other].id}`] : [],
      knock(addresses) {
        const other = answering(host, [addresses]);
        const side = other && members[other.node].side;
        if (side) node.later(10, () => member.meet(side));
      },
      event(event) {
        if (event.type === "unusable") node.later(20, () => (host.isGone = true, node.kill()));
        if (event.type === "status") host.contacts = event.contacts;
        if (event.type === "leading") log.leaderships.push(clock.nowMs);
        if (event.type === "snapshot" && isAhead(event.snapshot, host.snapshot)) {
          host.snapshot = event.snapshot;
        }
        if (event.type === "outcome") {
          const collected = isLogged ? collect(new ResultLog(host.storage).scan()) : {};
          node.later(20, () => (host.outcome = { ...event.outcome, ...collected }, node.kill()));
        }
        if (event.type === "spent") {
          node.later(20, () => restart(host, event.addresses, log.restarts.push(event.reason)));
        }
      },
    });
    node.start(machine.random());
    const tick = () => (member.tick(), node.later(MEMBER_TICK_MS, tick));
    node.later(MEMBER_TICK_MS, tick);
    if (contact) network.connect(id, contact.node);
    const admitter = nodes[contact?.node ?? id];
    admitter.act(() => admitter.core.admit(id, [`${host.id}`]));
    node.act(() => member.start(contact && members[contact.node].reign, contact?.node));
  }

  function restart(host, addresses) {
    if (!nodes[host.node]?.isAlive) return;
    nodes[host.node].kill();
    clock.after(500, () => startNode(host, addresses ?? [...host.contacts, ["0"]]));
  }

  hosts[0].missing = 0;
  for (const host of hosts) clock.at(20 * host.id, () => startNode(host));
  script({
    at: (ms, work) => clock.at(ms, work),
    kill: (id) => restart(hosts[id]),
    vanish(id) {
      hosts[id].isGone = true;
      nodes[hosts[id].node]?.freeze(1);
    },
    leave(id) {
      const node = nodes[hosts[id].node];
      hosts[id].isGone = true;
      node?.act(() => members[hosts[id].node].leave());
      node?.later(50, () => node.kill());
    },
    freeze(id, forMs) {
      const node = nodes[hosts[id].node];
      node?.freeze(1);
      clock.after(forMs, () => node?.isAlive && node.freeze(-1));
    },
    split(sides) {
      hosts.forEach((host, id) => host.side = sides[id] ?? 0);
      network.resume();
    },
  });
  await machine.run(() =>
    clock.nowMs > 600_000 || hosts.every(({ outcome, isGone }) => outcome || isGone)
  );
  return {
    ...log,
    timeMs: clock.nowMs,
    outcomes: hosts.filter(({ isGone }) => !isGone).map(({ outcome }) => outcome),
  };
}
