import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { expectedSums, GATED } from "../support/pools.ts";
import { lastJson, skein, temporaryFolder } from "../support/processes.ts";
import { clusterFiles } from "../support/clusters.ts";
import { behindNat, makeHosts, separate } from "../support/namespaces.ts";

const WALK = "test/fixtures/programs/gated_walk.ts";

test(
  "on five hosts, one behind NAT, three jobs and a program outlive submitter, founder, supervisor and a partition",
  async () => {
    const [first, a, b, router] = makeHosts(4);
    const machines = { first, a, b, router, hidden: behindNat(router) };
    const cluster = clusterFiles();
    const gate = cluster.gate("go");
    const lone = skein(["run", "-n", "4", "--json", WALK, "package.json"]).ended;
    const on = (name) => ({ wrapper: machines[name].wrapper });
    const hosts = {
      first: await cluster.found(
        "first",
        ["--workers", "2", "--listen", first.address],
        on("first"),
      ),
    };
    // Each host has its own copy of the invite, which at first names only the founder.
    const arrive = (name) => {
      const invite = join(temporaryFolder(), "invite");
      copyFileSync(cluster.invite, invite);
      hosts[name] = cluster.join(name, ["--workers", "2", "--invite-file", invite], on(name));
      return hosts[name].until(/joined a cluster/);
    };
    await Promise.all(["a", "b", "hidden"].map(arrive));

    const fast = ["--failure-timeout", "4s"];
    const job = (seed) => [...fast, "--seed", String(seed), GATED, "60", "30", gate, "saves"];
    const ids = await Promise.all(
      [0, 1].map((seed) => cluster.detach(["pool", ...job(seed)], on("first"))),
    );
    const submitter = cluster.run(["pool", "--cluster", cluster.key, ...job(2)], on("first"));
    ids.push((await submitter.until(/submitted as (\S+)/))[0][1]);
    submitter.signalAll("SIGKILL");
    await hosts.hidden.until(/began task/);
    const program = await cluster.detach(["run", "-n", "4", ...fast, WALK, gate], on("first"));
    const watcher = cluster.run(["attach", "--json", program], on("router"));
    await watcher.until(/^saved/);
    const status = async () =>
      lastJson(await cluster.run(["status", "--json"], on("router")).ended);
    const { supervisor } = (await status()).jobs.find(({ id }) => id === program);

    hosts[supervisor].signalAll("SIGKILL");
    await arrive("router");
    await Promise.all([watcher.until(/has been started again/), watcher.until(/^from step [1-9]/)]);
    if (supervisor !== "first") hosts.first.signalAll("SIGKILL");
    if (supervisor !== "first") await arrive(supervisor);

    separate([b], [first, a, router]);
    await hosts.b.until(/this host is alone/);
    hosts.a.signal("SIGTERM");
    expect((await hosts.a.ended).status).toBe(0);
    for (const machine of [first, a, b, router]) machine.heal();
    await arrive("a");
    await expect.poll(async () => (await status()).hosts.length, { timeout: 60_000 }).toBe(4);
    writeFileSync(gate, "");

    for (const [seed, id] of ids.entries()) {
      const { result } = lastJson(await cluster.run(["attach", "--json", id], on("hidden")).ended);
      expect(result).toEqual(expectedSums(60, seed));
    }
    expect(lastJson(await watcher.ended)).toEqual(lastJson(await lone));
    await cluster.run(["cluster", "stop"], on("a")).ended;
    for (const name of ["a", "b", "router", "hidden"]) {
      expect((await hosts[name].ended).status).toBe(0);
    }
  },
  240_000,
);
