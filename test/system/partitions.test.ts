import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { lastJson, start, temporaryFolder, WITH_PACKAGE } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";
import { makeHosts, separate } from "../support/namespaces.ts";

async function startOn(hosts, name) {
  const gates = temporaryFolder();
  const nodes = hosts.map(({ name, address, wrapper }) => ({
    host: name,
    listen: address,
    wrapper,
  }));
  const options = { nodes, ranks: hosts.length, args: [name, gates], failureTimeoutMs: 2000 };
  const job = start([
    ...WITH_PACKAGE,
    "test/fixtures/programs/partitioned.ts",
    JSON.stringify(options),
  ]);
  await job.until(/is ready/, hosts.length);
  const open = (...files) => files.forEach((file) => writeFileSync(join(gates, file), ""));
  return { job, open, values: async () => valuesOf(lastJson(await job.ended)) };
}

test("after a 3 : 2 split the three go on, the two have no quorum, and healing expels only them", async () => {
  const hosts = makeHosts(5);
  const { job, open, values } = await startOn(hosts, "shrink");
  // The two include the first node, which coordinates.
  separate(hosts.slice(0, 2), hosts.slice(2));
  open("faulty");
  const results = (await job.until(/rank (\d) shrank to (\w+)/, 5)).map(([, rank, result]) =>
    `${rank} ${result}`
  );
  expect(results.sort()).toEqual(["0 NO_QUORUM", "1 NO_QUORUM", "2 3", "3 3", "4 3"]);
  for (const host of hosts) host.heal();
  open("healed");
  await job.until(/rank [01] was expelled/, 2);
  open("finish");
  expect(await values()).toEqual(["lost", "lost", ...Array(3).fill([2, 3, 4])]);
});

test("traffic goes round a cut link, and nobody is expelled", async () => {
  const hosts = makeHosts(4);
  const { open, values } = await startOn(hosts, "talk");
  separate([hosts[0]], [hosts[1]]);
  open("faulty");
  expect(await values()).toEqual(Array(4).fill([[0, 1, 2, 3], true, []]));
});

test("a host that goes silent is shrunk away", async () => {
  const hosts = makeHosts(4);
  const { open, values } = await startOn(hosts, "shrink");
  separate([hosts[2]], hosts.toSpliced(2, 1));
  open("faulty", "healed", "finish");
  expect(await values()).toEqual([[0, 1, 3], [0, 1, 3], "lost", [0, 1, 3]]);
});
