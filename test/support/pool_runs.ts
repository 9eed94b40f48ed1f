// Runs a pool's real restart policy, members, masters and workers in the simulator, under churn and partitions.
import { Member } from "../../src/pool/node/member.ts";
import { MEMBER_TICK_MS } from "../../src/pool/node/messages.ts";
import { joinRule, profileIn } from "../../src/pool/node/join_rule.ts";
import { OpenTasks } from "../../src/pool/supervisor/open_tasks.ts";
import { RestartPolicy } from "../../src/pool/supervisor/restart_policy.ts";
import { isAhead, POOL_BUDGET_BYTES } from "../../src/pool/protocol.ts";
import { collect, ResultLog } from "../../src/pool/results/result_log.ts";
import { CheckpointTable } from "../../src/pool/checkpoints/checkpoint_table.ts";
import { watchBuffer } from "../../src/runtime/threads/watched_buffer.ts";
import { SimulatedOutput } from "./simulated_output.ts";
import { MemoryStorage } from "../../src/runtime/storage/storage.ts";
import { startActor } from "../../src/pool/actor/start_actor.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { Machine } from "../../src/sim/machine.ts";
import { SimNode } from "../../src/sim/parts/sim_node.ts";
import { SimThread } from "../../src/sim/parts/sim_thread.ts";

export const TIMEOUT_MS = 2000;
const START_MS = 500;
const CODE_HASH = "0".repeat(64);

/**
 * `script` is given the world, and schedules its faults. Resolves when every live host is done.
 * With `steps`, a task offers a checkpoint that often. The host `liar` returns wrong values. A `job`
 * takes the place of the usual one.
 */
export async function runPool(
  {
    seed = 0,
    hosts: hostCount,
    tasks,
    taskMs,
    slowness = [],
    isLogged = false,
    isOpen = false,
    writes = false,
    steps = 1,
    liar = -1,
    spec = {},
    job,
  },
  script = () => {},
) {
  const manifest = {
    id: "job",
    spec: {
      name: "job",
      args: [],
      seed: 3,
      isOpen,
      tries: 3,
      speculation: "anywhere",
      verifiedShare: 0,
      checkpointIntervalMs: 1000,
      ...spec,
    },
    facts: {
      total: isOpen ? 0 : tasks,
      isCollected: isLogged,
      isLogged: isLogged || writes,
      math: "any",
      fingerprint: "any",
    },
    // The code is one chunk, which a joiner must fetch.
    blobs: { code: { offset: 0, length: 1 } },
    contents: { bytes: 1, hashes: [CODE_HASH] },
    timeoutMs: TIMEOUT_MS,
  };
  const log = {
    runs: 0,
    steps: 0,
    resumed: 0,
    warnings: new Set(),
    settled: 0,
    leaderships: [],
    restarts: [],
  };
  const jobOn = (host) => ({
    async run(index, { random, data, checkpoint, restored }) {
      const state = restored ?? { step: 0, sum: 0 };
      if (restored) log.resumed++;
      while (state.step < steps) {
        await new Promise((resolve) =>
          setTimeout(resolve, taskMs / steps * (slowness[host.id] ?? 1) * (0.5 + Math.random()))
        );
        log.steps++;
        state.step++;
        state.sum += random();
        if (steps > 1) checkpoint(state);
      }
      log.runs++;
      return state.sum * 7 ** (index % 19) + data[2] + (host.id === liar ? 1e6 : 0);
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
  const hosts = Array.from({ length: hostCount }, (_, id) => {
    const host = { id, side: 0, hasBlobs: id === 0, storage: new MemoryStorage() };
    host.blobs = new MemoryStorage();
    if (id === 0) host.blobs.write(0, Uint8Array.of(1));
    host.checkpoints = new CheckpointTable();
    if (writes) host.output = new SimulatedOutput(host.storage, machine.random);
    // The supervisor's policy is the production one. Only the processes are simulated.
    host.policy = new RestartPolicy(1, id > 0 ? ["0"] : [], id === 0, {
      spawn() {},
      canStart: () => !host.outcome && !host.isGone,
      start: (_, plan) =>
        clock.after(host.node === undefined ? 0 : START_MS, () => startNode(host, plan)),
      send() {},
      kill: () => nodes[host.node].later(20, () => kill(host)),
      say: (line) =>
        log.restarts.push(.../^a node is starting afresh: (.*)/.exec(line)?.slice(1) ?? []),
    });
    return host;
  });
  const open = new OpenTasks((command) => {
    const { node, policy } = hosts[0];
    if (policy.leader) nodes[node].later(1, () => members[node].command(command));
  });
  const sameSide = (a, b) => hostOf[a].side === hostOf[b].side;
  network.passes = (from, to) => sameSide(from, to) && !nodes[to].isFrozen;
  const answering = (host, addresses) =>
    addresses.flat().map((address) => hosts[address]).find((other) =>
      other !== host && other.side === host.side && nodes[other.node]?.isAlive &&
      !nodes[other.node].isFrozen && !nodes[other.node].core.isExpelled
    );

  /** What a node's process does: it joins where it can, and otherwise follows `joinRule`. */
  function startNode(host, plan, waitedMs = 0) {
    if (host.outcome || host.isGone) return;
    const profile = profileIn(manifest, {
      id: `id ${host.id}`,
      name: "same name",
      workers: 2,
      // A host that lies could not be caught while it was alone.
      canLead: host.id !== liar,
      isStarter: host.id === 0,
    });
    const { mayBeAlone, patienceMs } = joinRule(host.hasBlobs ? manifest : undefined, profile);
    const contact = answering(host, plan.addresses);
    if (contact === undefined && !mayBeAlone) {
      host.isGone = waitedMs >= patienceMs;
      return clock.after(250, () => startNode(host, plan, waitedMs + 250));
    }
    const supervised = host.policy.nodes[0];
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
      const io = {
        now: () => clock.nowMs,
        report: (report) => thread.actor.sendToNode({ type: "report", report }),
      };
      const watched = new Uint8Array(new ArrayBuffer(4096));
      const onStall = (batch) => node.later(0, () => member.actors.stalled(actor, batch));
      if (steps > 1) thread.run(() => watchBuffer(watched.buffer, onStall));
      thread.run(() =>
        startActor(
          thread.actor,
          setup,
          { data: Uint8Array.of(1, 2, 3), watched },
          io,
          async () => job ?? await jobOn(host),
        )
      );
    };
    const setup = {
      ...plan,
      id,
      manifest,
      profile,
      hasBlobs: host.hasBlobs,
      snapshot: host.snapshot,
      checkpoints: host.checkpoints.all,
    };
    host.policy.receive(supervised, { type: "started", id, addresses: [`${host.id}`] });
    const member = members[id] = new Member(node.core, setup, {
      actorHost: { start, end() {} },
      log: new ResultLog(host.storage).scan(),
      storage: host.blobs,
      hashOf: () => CODE_HASH,
      now: () => clock.nowMs,
      addressesOf: (other) => hostOf[other] ? [`${hostOf[other].id}`] : [],
      probe(addresses) {
        const other = answering(host, [addresses]);
        const side = other && members[other.node].partition;
        if (side) node.later(10, () => member.comparePartition(side));
      },
      event(event) {
        if (event.type === "unusable") node.later(20, () => (host.isGone = true, node.kill()));
        if (event.type === "ready") host.hasBlobs = true;
        if (event.type === "leading") log.leaderships.push(clock.nowMs);
        if (event.type === "snapshot" && isAhead(event.snapshot, host.snapshot)) {
          host.snapshot = event.snapshot;
          host.checkpoints.prune(event.snapshot);
          host.output?.advance(event.snapshot.folded);
        }
        if (event.type === "checkpoint") host.checkpoints.keep(event.checkpoint);
        for (const { text } of event.status?.warnings ?? []) log.warnings.add(text);
        if (event.type === "outcome") {
          const collected = isLogged ? { result: collect(new ResultLog(host.storage).scan()) } : {};
          if (writes) collected.file = host.output.finish(event.outcome.tasks);
          node.later(20, () => (host.outcome = { ...event.outcome, ...collected }, node.kill()));
        }
        if (host.node !== id) return;
        host.policy.receive(supervised, event);
        if (host.id === 0) open.receive(event), open.flush();
      },
    });
    node.start(machine.random());
    const tick = () => (member.tick(), node.later(MEMBER_TICK_MS, tick));
    node.later(MEMBER_TICK_MS, tick);
    if (contact) network.connect(id, contact.node);
    const admitter = nodes[contact?.node ?? id];
    admitter.act(() => admitter.core.admit(id, [`${host.id}`]));
    node.act(() =>
      member.start(contact && members[contact.node].election.announcement, contact?.node)
    );
  }

  function kill(host) {
    if (!nodes[host.node]?.isAlive) return;
    nodes[host.node].kill();
    host.policy.exited(host.policy.nodes[0], "was killed by SIGKILL", { signal: "SIGKILL" });
    host.output?.crash();
  }

  for (const { id, policy } of hosts) clock.at(20 * id, () => policy.spawn(policy.nodes[0]));
  // An open pool's caller submits its tasks one by one, and leaves when all have their values.
  const values = [];
  for (let index = 0; isOpen && index < tasks; index++) {
    clock.at(index * taskMs / 4, () => {
      const resolve = (value) => {
        values[index] = value;
        if (++log.settled === tasks) {
          hosts[0].outcome = { status: "done", result: values, tasks, failed: [] };
        }
      };
      open.add(index, { resolve, reject: resolve });
      open.flush();
    });
  }
  script({
    at: (ms, work) => clock.at(ms, work),
    kill: (id) => kill(hosts[id]),
    vanish(id) {
      hosts[id].isGone = true;
      nodes[hosts[id].node]?.freeze(1);
    },
    leave(id) {
      const node = nodes[hosts[id].node];
      hosts[id].isGone = true;
      const member = members[hosts[id].node];
      const leave = () =>
        node.later(steps > 1 ? 20 : 0, () => (member.leave(), node.later(50, () => node.kill())));
      node?.act(() => member.saveTasks(leave) || leave());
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
    clock.nowMs > 600_000 ||
    (isOpen ? hosts.slice(0, 1) : hosts).every(({ outcome, isGone }) => outcome || isGone)
  );
  return {
    ...log,
    timeMs: clock.nowMs,
    outcomes: hosts.filter(({ isGone }) => !isGone).map(({ outcome }) => outcome),
  };
}
