// Programs for the command's output and exit statuses.
import process from "node:process";
import { dispatch } from "./helpers.ts";

export default dispatch({
  async throws(world) {
    if (world.rank === 1) throw new RangeError("boom");
    await world.recv({ source: 1 });
  },
  async throwsInTimer(world) {
    setTimeout(() => JSON.parse("{"));
    await world.recv({ source: world.rank });
  },
  async aborts(world) {
    if (world.rank === 1) await world.abort(7);
    while (true);
  },
  async ignoresFailure(world, { crash }) {
    if (world.rank === 1) await crash();
    await world.barrier();
  },
  async neverNotices(world, { crash }) {
    if (world.rank === 1) await crash();
  },
  async threadExits(world) {
    if (world.rank === 1) process.exit(0);
    return await world.recv({ source: 1 }).catch(({ code }) => code);
  },
  async hoards(world, { sleep }) {
    await sleep(1);
    if (world.rank === 1) { for (const kept = [];;) kept.push(new Array(1e6).fill(0.5)); }
    await world.recv({ source: 1 }).catch(() => {});
  },
  allCrash: (_, { crash }) => crash(),
  forgetsAwait(world) {
    world.send(1, { dest: 5 });
  },
  prints(world) {
    for (let line = 0; line < 40; line++) {
      process.stdout.write(String(world.rank).repeat(50_000));
      console.log(String(world.rank).repeat(50_000));
    }
    console.error("to %s", "stderr");
    Deno.stdout.writeSync(new TextEncoder().encode("unfinished"));
  },
  echoes: (_, { args }) => [args.slice(1), process.env.GREETING, new Map([[1n, NaN]])],
  spins() {
    console.log(`pid ${process.pid}`);
    while (true);
  },
});
