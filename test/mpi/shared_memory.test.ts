import { explore, simulate } from "skein-mpi/sim";
import { describe, expect, test } from "vitest";
import { Block, blockLayout } from "../../src/collectives/shared/block.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { endings, warm } from "../fixtures/programs/shared.ts";
import { expectEnding, forReal, inSimulator } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const simulated = (name, options) => inSimulator(name, { ...options, sharedMemory: true });

describe.each([["in the simulator", simulated], ["on threads", forReal]])("%s", (_, run) => {
  const options = run === forReal ? SLOW : {};
  const check = async (ranks, nodes) => expectEnding(await run("shared", { ranks, nodes }));
  test.each([[2, 1]])("%i ranks on %i nodes", check);
  test.each([[7, 1], [18, 1], [7, 3]])("%i ranks on %i nodes", options, check);

  test("6 ranks in two zones", options, async () => {
    expectEnding(await run("shared", { ranks: 6, nodes: [{ zone: "a" }, { zone: "b" }] }));
  });

  test.each(Object.keys(endings))("a %s ends the wait in a block", options, async (name) => {
    for (const nodes of [1, 2]) {
      expectEnding(
        await run("shared", { ranks: 4, nodes, args: [name] }),
        name === "crash" ? [1] : [],
      );
    }
  });
});

test("inside a node no message is sent, and between nodes only leaders send", async () => {
  const program = (rounds) => async (world, context) => {
    const comm = await warm(world, context);
    for (let round = 0; round < rounds; round++) {
      await comm.allreduce(round, "sum");
      await comm.bcast(round, { root: 1 });
      await comm.barrier();
    }
  };
  const messages = async (nodes) => {
    const count = async (rounds) =>
      (await simulate(program(rounds), { ranks: 8, nodes, sharedMemory: true })).counts.messages;
    return await count(50) - await count(0);
  };
  expect([await messages(1), await messages(2)]).toEqual([0, 50 * (2 + 1 + 2)]);
});

test.each([1, 2])(
  "a death at any step on %i nodes hangs nobody, and no sum is wrong",
  SLOW,
  async (nodes) => {
    async function program(world) {
      for (let comm = world, round = 0; round < 14;) {
        const data = new Float64Array(round % 3 === 0 ? 40_000 : 2).fill(round);
        const sum = await comm.allreduce(data, "sum").catch(() => comm.revoke());
        if (sum?.some((value) => value !== round * comm.size)) throw new Error("A wrong sum");
        if (await comm.agree(sum !== undefined).catch(() => false)) round++;
        else comm = await comm.shrink();
      }
      return "ok";
    }
    await explore(program, { ranks: 4, nodes, sharedMemory: true });
  },
);

test("members that get the block at any times agree on the first call that uses it", () => {
  for (let seed = 0; seed < 500; seed++) {
    const random = seededRandom(seed, 0);
    const buffer = new SharedArrayBuffer(blockLayout(3, false).end);
    const members = [0, 1, 2].map(() => ({ block: undefined, answers: [] }));
    while (members.some(({ answers }) => answers.length < 40)) {
      const index = Math.floor(3 * random() ** 2);
      const member = members[index];
      const { length } = member.answers;
      if (member.block === undefined && (random() < 0.1 || length === 20)) {
        member.block = new Block(buffer, new Uint8Array(buffer), 3, index);
        member.block.attach(length);
      } else if (length < 30 || (length < 40 && members.every(({ block }) => block))) {
        member.answers.push(member.block?.isUsedFor(length) ?? false);
      }
    }
    expect(members[0].answers.at(-1)).toBe(true);
    for (const { answers } of members) expect(answers).toEqual(members[0].answers);
  }
});
