// Runs agreements in the simulator under faults, and checks what must always hold.
import assert from "node:assert/strict";
import { simulate } from "skein-mpi/sim";
import { seededRandom } from "../../src/sim/clock.ts";

const TIMEOUT_MS = 1000;

/** Throws if two ranks that were never killed got different answers, or if any call hangs. */
export async function checkAgreements({ calls, pauseMs = 0, ...options }) {
  const answers = [];
  const program = async (world, { sleep }) => {
    let comm = world;
    let members = [...Array(world.size).keys()];
    for (const [at, call] of calls.entries()) {
      if (pauseMs > 0) await sleep(Math.random() * pauseMs);
      const record = (answer) => answers.push({ at, rank: world.rank, answer });
      const attempt = async () => {
        if (call === "agree") {
          const { flag, ranks = [] } = await comm.agree(~(1 << world.rank)).then(
            (flag) => ({ flag }),
            (error) => {
              if (error.code !== "PROC_FAILED") throw error;
              return error;
            },
          );
          assert.equal(flag >> world.rank & 1, 0, "the flag lacks this rank's own");
          const missing = members.filter((rank) => flag >> rank & 1);
          assert.ok(
            ranks.every((rank) =>
              missing.includes(members[rank]) && comm.getFailed().includes(rank)
            ),
          );
          if (Math.random() < 0.5) comm.ackFailed();
          return record({ flag, ranks });
        }
        if (call === "validate") return record(await comm.validate().catch(ifRevoked));
        const reported = comm.getFailed().map((rank) => members[rank]);
        if (Math.random() < 0.3) comm.revoke();
        comm = await comm.shrink();
        members = comm.group.translate([...Array(comm.size).keys()], world.group);
        assert.ok(
          hasRetried || reported.every((rank) => !members.includes(rank)),
          "a reported rank was kept",
        );
        record(members);
      };
      let hasRetried = false;
      await attempt().catch((error) => {
        if (error.code !== "NO_QUORUM") throw error;
        hasRetried = true;
        return attempt();
      });
    }
  };
  const run = await simulate(program, { ...options, failureTimeoutMs: TIMEOUT_MS });
  const isKilled = (rank) =>
    /killed|crashed/.test(run.outcomes[rank].reason ?? "") ||
    run.faults.some(({ type, node }) =>
      type === "kill" && node === Math.floor(rank * options.nodes / options.ranks)
    );
  const first = new Map();
  for (
    const { at, rank, answer } of answers.filter(({ rank, answer }) =>
      !isKilled(rank) && answer !== "revoked"
    )
  ) {
    if (!first.has(at)) first.set(at, answer);
    assert.deepEqual(
      answer,
      first.get(at),
      `rank ${rank} disagrees on call ${at} with ${JSON.stringify(options)}`,
    );
  }
  return run;
}

function ifRevoked(error) {
  if (error.code !== "REVOKED") throw error;
  return "revoked";
}

/** Up to four faults of any kind, most of them timed to fall inside an agreement. */
export function randomRun(seed) {
  const random = seededRandom(seed, 77);
  const below = (limit) => Math.floor(random() * limit);
  const nodes = 2 + below(seed % 10 === 0 ? 11 : 6);
  const ranks = nodes + below(4);
  const faults = Array.from({ length: 1 + below(4) }, () => {
    const at = below(4) > 0 ? { packet: below(20 * nodes) } : random() * 3 * TIMEOUT_MS;
    const forMs = [undefined, 0.3, 1.1, 1.6, 4][below(5)] * TIMEOUT_MS * (0.8 + 0.4 * random()) ||
      undefined;
    const node = below(nodes);
    const between = [node, (node + 1 + below(nodes - 1)) % nodes];
    return [
      { type: "crash", rank: below(ranks), at },
      { type: "kill", node, at },
      { type: "freeze", node, at, forMs },
      { type: "cut", between, oneWay: below(2) === 0, at, forMs },
      {
        type: "partition",
        nodes: [...Array(nodes).keys()].filter(() => below(2) === 0),
        at,
        forMs,
      },
      { type: "delay", between, byMs: random() * 100, at, forMs },
      { type: "reset", between, at },
    ][below(7)];
  });
  const calls = Array.from({ length: 6 }, () => ["agree", "agree", "shrink", "validate"][below(4)]);
  return checkAgreements({ seed, nodes, ranks, faults, calls, pauseMs: [0, 2, 500][below(3)] });
}
