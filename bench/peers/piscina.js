// Empty tasks a second through Piscina on Node.js, with two threads. It is also its own worker.
import { isMainThread } from "node:worker_threads";

export default () => {};

if (isMainThread) {
  const { Piscina } = await import("piscina");
  const pool = new Piscina({ filename: import.meta.url, minThreads: 2, maxThreads: 2 });
  const feed = async (count) => {
    while (count-- > 0) await pool.run();
  };
  const run = (count) => Promise.all(Array.from({ length: 100 }, () => feed(count / 100)));
  await run(20_000);
  const startMs = performance.now();
  await run(30_000);
  console.log(JSON.stringify({ tasks: 3e7 / (performance.now() - startMs) }));
  await pool.destroy();
}
