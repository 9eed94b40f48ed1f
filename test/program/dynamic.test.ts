import { describe, expect, test } from "vitest";
import { explore } from "skein-mpi/sim";
import program from "../fixtures/programs/dynamic.ts";
import { skein } from "../support/processes.ts";
import { expectEnding, forReal, inEveryWorld, inSimulator, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const PATH = "test/fixtures/programs/dynamic.ts";

inEveryWorld(({ run, apart }) => {
  test.each([
    ["intercommunicator", []],
    ["intercommunicatorFailures", []],
    ["failedSpawns", []],
    ["ports", []],
    ["rebuild", []],
    ["spares", [2], 2],
  ])("%s", async (name, lost, spares = 0) => {
    const options = { ranks: 3, nodes: apart ? 3 : 1, spares, args: [name] };
    expectEnding(await run("dynamic", options), lost);
  });
});

for (
  const [where, run, options] of [["in the simulator", inSimulator, {}], [
    "on processes",
    forReal,
    SLOW,
  ]]
) {
  test(
    `50 rounds of kill, shrink, spawn and merge keep their size ${where}`,
    options,
    async () => {
      expectEnding(await run("dynamic", { ranks: 4, nodes: 2, args: ["churn", "50"] }), [3]);
    },
  );
}

describe.each(["rank", "node"])("killing a %s at every step", (kill) => {
  const options = { ranks: 4, nodes: 4, kill };

  test("gives spawn and merge one outcome on all survivors", async () => {
    const seen = new Set();
    const check = ({ outcomes }) => {
      const calls = valuesOf(outcomes).filter((value) => value !== "lost");
      expect(calls).toEqual(calls.map(() => calls[0]));
      seen.add(calls[0].slice(0, 2).join());
    };
    await explore(program, { ...options, args: ["spawnAndMerge"], check });
    expect([...seen].sort()).toEqual(["PROC_FAILED", "ok,PROC_FAILED", "ok,ok"]);
  });

  test("never keeps rebuild from restoring the size and the order", async () => {
    const check = ({ outcomes }) => {
      const values = valuesOf(outcomes).filter((value) => value !== "lost");
      expect(values.length).toBeGreaterThanOrEqual(kill === "rank" ? 3 : 2);
      expect(values).toEqual(values.map(() => [0, 1, 2, 3]));
    };
    const { runs } = await explore(program, { ...options, args: ["rebuildLoop"], check });
    expect(runs).toBeGreaterThan(30);
  });
});

describe("two jobs", () => {
  const meeting = (...args) => skein(["run", "-n", "2", PATH, "meeting", ...args]);

  test("connect, merge, and both end well", async () => {
    const server = meeting("server");
    const [[, port]] = await server.until("^port (.*)");
    for (
      const { status, stdout } of await Promise.all([meeting("client", port).ended, server.ended])
    ) {
      expect(stdout).toContain(" server,server,client,client");
      expect(status).toBe(0);
    }
    const late = await meeting("client", port).ended;
    expect(late.stderr).toContain("Cannot connect");
    expect(late.status).toBe(1);
  });

  test("one goes on when the other is killed whole", async () => {
    const server = meeting("server", "", "waits");
    const [[, port]] = await server.until("^port (.*)");
    const client = meeting("client", port, "waits");
    await Promise.all([server.until("^waiting", 2), client.until("^waiting", 2)]);
    client.signalAll("SIGKILL");
    const { status, stdout } = await server.ended;
    expect(stdout).toContain("server is left with 2");
    expect(status).toBe(0);
  });
});

test("a death during accept or connect gives both groups one outcome", async () => {
  const errors = new Set();
  const meeting = async (world) => {
    const isServer = world.rank < 2;
    const half = world.createGroup(world.group.include(isServer ? [0, 1] : [2, 3]), { tag: 0 });
    const port = await world.bcast(world.rank === 0 ? await world.openPort() : "").catch(() => {});
    if (!await world.agree(port !== undefined).catch(() => false)) return "no port";
    return await (isServer ? half.accept(port) : half.connect(port)).then(
      () => "met",
      ({ code, message }) => (errors.add(`${code}: ${message}`), "raised"),
    );
  };
  const seen = new Set();
  const check = ({ outcomes }) => {
    const ends = new Set(valuesOf(outcomes).filter((value) => value !== "lost"));
    expect(ends.size).toBe(1);
    seen.add(...ends);
  };
  await explore(meeting, { ranks: 4, nodes: 4, check });
  expect([...seen].sort()).toEqual(["met", "no port", "raised"]);
  expect(errors).toContain(
    "CONNECT_FAILED: The other side failed: The operation needs rank 1, which died",
  );
  expect(
    [...errors].filter((error) =>
      !/rank \d, which died|opened the port has ended|port is closed/.test(error)
    ),
  ).toEqual([]);
});
