// Lanes between hosts whose firewalls let only libp2p's port through.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { lastJson, start, temporaryFolder, WITH_PACKAGE } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";
import { makeHosts } from "../support/namespaces.ts";

const PORT = 4001;

/** Drops the packets that `match`, unless they are libp2p's. */
function dropOthers(host, match = "") {
  const rules = [
    `tcp dport ${PORT} accept`,
    `tcp sport ${PORT} accept`,
    `meta l4proto tcp ${match} drop`,
  ];
  host.nft(rules.map((rule) => `add rule inet faults input ${rule}`).join("\n"));
}

function talk(hosts) {
  const gates = temporaryFolder();
  const nodes = hosts.map(({ name, address, wrapper }) => ({
    host: name,
    listen: `${address}:${PORT}`,
    wrapper,
  }));
  const options = JSON.stringify({ nodes, ranks: 2, args: [gates] });
  const job = start([...WITH_PACKAGE, "test/fixtures/programs/talker.ts", options], {
    env: { DEBUG: "skein:lanes" },
  });
  const expectSuccess = async () => {
    writeFileSync(join(gates, "stop"), "");
    expect(valuesOf(lastJson(await job.ended))).toEqual(Array(2).fill(["ok", []]));
  };
  return { job, expectSuccess };
}

test.each([0, 1])("if host %i takes no calls, it makes the call itself", async (closed) => {
  const hosts = makeHosts(2);
  dropOthers(hosts[closed], "tcp flags == syn");
  const { job, expectSuccess } = talk(hosts);
  await job.until(/have a lane/, 2);
  await expectSuccess();
});

test("a connection that takes a while still becomes a lane", async () => {
  const hosts = makeHosts(2);
  // Every second call is lost, so each lane's first one is answered only when it is repeated.
  for (const host of hosts) dropOthers(host, "tcp flags == syn numgen inc mod 2 == 0");
  const { job, expectSuccess } = talk(hosts);
  await job.until(/have a lane/, 2);
  expect(job.text.stderr).not.toContain("have no lane");
  await expectSuccess();
});

test("a lane whose packets vanish is given up, and nobody is accused", async () => {
  const hosts = makeHosts(2);
  const { job, expectSuccess } = talk(hosts);
  await job.until(/have a lane/, 2);
  dropOthers(hosts[0]);
  await job.until(/have lost their lane/, 2);
  await job.until(/have no lane: the connection timed out/);
  await expectSuccess();
});
