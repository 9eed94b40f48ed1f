import { expect, test } from "vitest";
import { resilient, tryBlock } from "skein-mpi";
import { explore, simulate } from "skein-mpi/sim";
import { valuesOf } from "../support/worlds.ts";

const FOUR = { ranks: 4, nodes: 2 };
const summary = (report) => {
  const { ok, failedRanks, faults, failedBlocks } = report;
  return { ok, failedRanks, faults, failedBlocks, operations: report.failedOperations() };
};

/** What all survivors returned, which must be the same. */
function common({ outcomes }) {
  const values = valuesOf(outcomes).filter((value) => value !== "lost");
  expect(values).toEqual(values.map(() => values[0]));
  return values[0];
}

test.each([
  ["diverged", (tx) => tx.raise("diverged")],
  ["EXCEPTION", () => null.field],
  ["TIMEOUT", () => new Promise(() => {})],
])(
  "the fault %s on one rank frees the others, and kills and revokes nothing",
  async (code, act) => {
    const program = async (world) => {
      const body = (tx) => world.rank === 2 ? act(tx) : tx.comm.recv({ source: 2 });
      const report = await tryBlock(world, body, world.rank === 2 ? { timeoutMs: 100 } : {});
      const again = await tryBlock(world, (tx) => tx.comm.allreduce(1, "sum"));
      const revoked = report.failedOperations("REVOKED").map(({ rank, operation }) =>
        rank + operation
      );
      return {
        ...summary(report),
        revoked,
        none: report.failedOperations("IO"),
        again: again.value,
      };
    };
    expect(common(await simulate(program, FOUR))).toMatchObject({
      ok: false,
      failedRanks: [],
      faults: [{ rank: 2, code }],
      revoked: ["0recv", "1recv", "3recv"],
      none: [],
      again: 4,
    });
  },
);

test("every survivor gets the same report, whoever dies when, also in a block within", async () => {
  const program = async (world) =>
    summary(
      await tryBlock(world, async (tx) => {
        const half = await tx.comm.split({ color: world.rank % 2 });
        await tryBlock(half, (inner) =>
          world.rank === 3 ? inner.raise("odd") : inner.comm.barrier(), { name: "half" });
        await tx.comm.agree(true);
      }),
    );
  const check = (run) => {
    const { ok, failedRanks, failedBlocks } = common(run);
    expect(failedRanks).toEqual(ok ? [] : [run.faults[0].rank]);
    if (ok) expect(failedBlocks).toEqual(["half"]);
  };
  for (const kill of ["rank", "node"]) await explore(program, { ranks: 4, nodes: 4, kill, check });
});

test("an outer report names inner blocks by their paths", async () => {
  const program = async (world) => {
    const pair = await world.split({ color: world.rank >> 1 });
    const sweep = (tx) =>
      tryBlock(tx.comm, (deep) => world.rank === 0 && deep.raise("x"), { name: "sweep" });
    return summary(
      await tryBlock(world, (within) => tryBlock(pair, sweep, { name: "solve", within })),
    );
  };
  expect(common(await simulate(program, FOUR))).toMatchObject({
    ok: true,
    failedBlocks: ["solve/sweep"],
  });
});

test("a condemned rank is failed for that communicator only, and blanks are not", async () => {
  const program = async (world, { crash }) => {
    if (world.rank === 0) await crash();
    await world.validate();
    const report = await tryBlock(world, (tx) => world.rank === 1 && tx.condemn(3));
    return [report.failedRanks, (await report.shrink())?.size, await world.allreduce(1, "sum")];
  };
  const { outcomes } = await simulate(program, FOUR);
  expect(valuesOf(outcomes)).toEqual(["lost", [[3], 2, 3], [[3], 2, 3], [[3], undefined, 3]]);
});

test("a local block sends nothing, and reports only its own rank", async () => {
  const packetsWith = async (scope, blocks) => {
    const program = async (world) => {
      for (let at = 0; at < blocks; at++) await tryBlock(world, () => 1, { scope });
      await world.barrier();
    };
    return (await simulate(program, FOUR)).counts.packets;
  };
  const plain = await packetsWith("local", 0);
  expect(await packetsWith("local", 10)).toBe(plain);
  expect(await packetsWith("group", 10)).toBeGreaterThan(plain + 10);
  const program = async (world) =>
    (await tryBlock(world, (tx) => world.rank === 1 && tx.raise("x"), { scope: "local" })).faults
      .length;
  expect(valuesOf((await simulate(program, FOUR)).outcomes)).toEqual([0, 1, 0, 0]);
});

test("inside resilient, faults are the block's and deaths are rolled back", async () => {
  const program = resilient(async (comm, run) => {
    const failed = await tryBlock(comm, async (tx) => {
      await tx.comm.send(1, { dest: 0 });
      tx.raise("x");
    });
    await run.checkpoint(0);
    const report = await tryBlock(comm, (tx) => tx.comm.allreduce(1, "sum"));
    return [failed.ok, report.value];
  });
  const check = ({ outcomes }) => expect(valuesOf(outcomes)).toEqual(new Array(3).fill([false, 3]));
  await explore(program, { ranks: 3, nodes: 3, check });
});
