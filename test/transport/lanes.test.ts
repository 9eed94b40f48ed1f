// Lanes between ranks: in the simulator at every step, and on real processes.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { simulate } from "skein-mpi/sim";
import { describe, expect, test } from "vitest";
import streams, { check, payload, sizeOf } from "../fixtures/programs/streams.ts";
import { skein, temporaryFolder } from "../support/processes.ts";
import { expectEnding, forReal, programUrl, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const steps = (count) => [...Array(count).keys()];

describe("in the simulator", () => {
  const options = { ranks: 2, nodes: 2, lanes: true, args: ["16"] };

  test("messages leave the link", async () => {
    const packets = async (lanes) =>
      (await simulate(streams, { ...options, lanes })).counts.packets;
    expect(await packets(true)).toBeLessThan(await packets(false) / 3);
  });

  test.each([false, true])("a break at any step loses nothing (silent: %s)", async (silent) => {
    const [count] = (await simulate(streams, options)).steps;
    let struck = 0;
    for (const step of steps(count)) {
      const faults = [step, step + 9].map((step) => (
        { type: "breakLanes", node: step % 2, silent, at: { rank: 0, step } }
      ));
      const run = await simulate(streams, { ...options, seed: step, faults });
      expectEnding(run.outcomes);
      struck += run.struck.length;
      // A silent lane is given up, and does not cost every later message its wait.
      expect(run.timeMs).toBeLessThan(2500);
    }
    expect(struck).toBeGreaterThan(count);
  });

  test("breaks at any time lose nothing, with the link breaking too", async () => {
    const three = { ...options, ranks: 4, nodes: 3, args: ["10"] };
    const { timeMs } = await simulate(streams, three);
    for (const seed of steps(40)) {
      const at = timeMs % 100 * seed / 40;
      const faults = [
        { type: "breakLanes", node: seed % 3, silent: seed % 4 === 0, at },
        { type: "reset", between: [seed % 3, (seed + 1) % 3], at: at + seed % 5 / 10 },
        { type: "breakLanes", node: (seed + 1) % 3, at: at + 1 },
      ];
      expectEnding((await simulate(streams, { ...three, seed, faults })).outcomes);
    }
  });

  test.each(["crash", "return"])("all that a rank sent before its %s arrives", async (ending) => {
    const program = (count) => async (world, { crash, sleep }) => {
      for (let round = 0; round < 8; round++) await world.barrier();
      const length = (index) => Math.min(sizeOf(index), 65_536);
      if (world.rank === 1) {
        for (const tag of steps(count)) {
          await world.send(payload(1, tag, length(tag)), { dest: 0, tag });
        }
        return ending === "crash" ? crash() : "ok";
      }
      if (count % 2 === 0) await sleep(500);
      for (const tag of steps(count)) check(await world.recv({ source: 1 }), tag, length(tag));
      return await world.recv({ source: 1 }).catch(({ code }) => code);
    };
    for (const count of steps(20)) {
      const last = (await simulate(program(count), options)).steps[1] - 1;
      for (const silent of [false, true]) {
        const faults = [{
          type: "breakLanes",
          node: 1,
          silent,
          at: { rank: 1, step: last - count % 3 },
        }];
        const run = await simulate(program(count), { ...options, seed: count, faults });
        expect(run.struck).toHaveLength(1);
        expect(run.outcomes[0].value).toBe(ending === "crash" ? "PROC_FAILED" : "RANK_EXITED");
      }
    }
  });

  test("the fault needs the option", async () => {
    const faults = [{ type: "breakLanes", node: 0, at: 1 }];
    await expect(simulate(streams, { nodes: 2, faults })).rejects.toThrow(
      'needs the option "lanes"',
    );
  });
});

describe("on processes", () => {
  const run = async (name, options = {}, ...args) =>
    valuesOf(
      await forReal("lanes", {
        ranks: 2,
        nodes: 2,
        args: [name, temporaryFolder(), ...args],
        ...options,
      }),
    );
  const command = (env, ...args) =>
    skein(["run", "-n", "2", "--nodes", "2", fileURLToPath(programUrl("streams")), ...args], {
      env,
    }).ended;

  test("a pair that talks much gets one lane, unless lanes are off", SLOW, async () => {
    expect(await run("count")).toContain(1);
    expect(await run("count", { env: { SKEIN_LANES: "off" } })).toEqual([0, 0]);
  });

  test("a reset in mid-message loses nothing, and the pair gets a new lane", async () => {
    expect(await run("in mid-message")).toEqual([3, 3]);
  });

  test("a reset while the sender computes loses nothing", SLOW, async () => {
    expect(await run("while the sender computes")).toEqual([1, 1]);
  });

  test("what a full socket did not take arrives while the sender computes", async () => {
    expect(await run("with a full socket while the sender computes")).toEqual(["ok", "ok"]);
  });

  test("what has arrived from a node that is then killed can be received", async () => {
    expect(await run("killed after sending")).toEqual([8, "lost"]);
  });

  test("a lane to a rank that never answered closes when that rank ends", SLOW, async () => {
    expect(await run("spawning", { env: { SKEIN_LANES: "always" } })).toEqual(["ok", "ok"]);
  });

  test("a reset as a rank dies loses nothing", async () => {
    expect(await run("as a rank dies")).toEqual(["PROC_FAILED", "lost"]);
  });

  test("a frozen and then fenced node gets nothing through its old lane", SLOW, async () => {
    const args = ["--failure-timeout", "2s", fileURLToPath(programUrl("lanes"))];
    const { status, stdout } = await skein(
      ["run", "-n", "3", "--nodes", "2", ...args, "frozen and fenced", temporaryFolder()],
    ).ended;
    expect([status, stdout]).toEqual([0, "early PROC_FAILED\n"]);
  });

  test("replaced ranks leave no descriptor behind", SLOW, async () => {
    const [counts] = await run("replaced", { env: { SKEIN_LANES: "always" } }, "30");
    // A crashed thread lingers for a moment, with its descriptors.
    const least = (rounds, node) => Math.min(...rounds.map((round) => round[node]));
    expect(least(counts.slice(20), 0)).toBeLessThanOrEqual(least(counts.slice(0, 10), 0));
    expect(least(counts.slice(20), 1)).toBeLessThanOrEqual(least(counts.slice(5, 10), 1) + 12);
  });

  test("without libssl a program runs over the link, and the log says why", async () => {
    const folder = temporaryFolder();
    writeFileSync(join(folder, "libssl.so.3"), "");
    writeFileSync(join(folder, "libcrypto.so.3"), "");
    const { status, stderr } = await command({ LD_LIBRARY_PATH: folder, DEBUG: "skein:*" }, "50");
    expect(status).toBe(0);
    expect(stderr).toMatch(/have no lane: lanes cannot be used here .*libssl/);
    expect(stderr).not.toContain("have a lane");
  });

  test("a wrong SKEIN_LANES is named", async () => {
    const { status, stderr } = await command({ SKEIN_LANES: "no" }, "1");
    expect(stderr).toContain('SKEIN_LANES must be one of "on", "off", "always", not "no"');
    expect(status).not.toBe(0);
  });
});
