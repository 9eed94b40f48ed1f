// A member that has only the invite can start a pool or a supervisor, but cannot choose what runs.
import { expect, onTestFinished, test } from "vitest";
import { ClusterJob } from "../../src/cluster/client/cluster_job.ts";
import { jobSecret } from "../../src/cluster/session.ts";
import { PoolClient } from "../../src/pool/supervisor/pool_client.ts";
import { starterSettings } from "../../src/pool/supervisor/settings.ts";
import { AgentSession } from "../../src/program/hosts/agent_session.ts";
import { launchSettings } from "../../src/program/launch_settings.ts";
import { Supervisor } from "../../src/program/supervisor/supervisor.ts";
import { packCode } from "../../src/runtime/bundling/shipped_code.ts";
import { dialChannel } from "../../src/runtime/hosts/libp2p_channel.ts";
import { STANDARD_OUTPUT } from "../../src/runtime/process/stdio.ts";
import { LOOPBACK } from "../../src/transport/address.ts";
import { newSecret } from "../../src/transport/invite.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { jobFile } from "../support/pools.ts";
import { clusterFiles } from "../support/clusters.ts";

test("a host runs the signed manifest, and not the one that the pool's master sends", async () => {
  const cluster = clusterFiles();
  await cluster.found("a", ["--workers", "1"]);
  const client = cluster.client(cluster.key);
  const given = await ClusterJob.reserve(client, 0);
  const module = jobFile("(_, { args }) => args[0]");
  const settings = starterSettings(module, { args: ["unsigned"], workers: 0 }, { isOpen: true });
  settings.listenConfig.secret = jobSecret(client.invite.secret, given);
  const pool = await new PoolClient(settings, {}).open();
  onTestFinished(() => pool.close());
  const { addresses: caller, job: { manifest, blobs } } = pool.supervisor;
  const signed = {
    kind: "pool",
    caller,
    manifest: { ...manifest, spec: { ...manifest.spec, args: ["signed"] } },
  };
  const job = await ClusterJob.create(client, "job", signed, {
    storage: blobs,
    contents: manifest.contents,
  }, given);
  await job.offer();
  expect(await pool.run(0)).toBe("signed");
});

test("an agent runs the signed code, and not the code that the supervisor sends", async () => {
  const [signed, unsigned] = ["signed", "unsigned"].map((word) =>
    packCode({
      bundle: new TextEncoder().encode(`export default () => "${word}";`),
      map: "{}",
      files: [],
    })
  );
  const secret = newSecret();
  const { promise: addresses, resolve: listening } = Promise.withResolvers();
  const module = "file:///program.ts";
  const settings = launchSettings({ module, name: "program" }, { ranks: 1, inviteFile: "-" }, {
    keepsValues: true,
  });
  const running = new Supervisor(
    { ...settings, secret, jobId: "a-1", joiners: { listening, filled() {} } },
    STANDARD_OUTPUT,
    {
      bundles: new Map([[module, unsigned]]),
      hash: "0".repeat(64),
      open: async () => {},
      prepare: async () => await module,
      close() {},
    },
  ).run();
  const mesh = await startMesh(0, { secret });
  onTestFinished(() => mesh.stop());
  const channel = await dialChannel(mesh, await addresses, { resumes: true });
  const offer = { name: "a", slots: 1, listening: { listen: LOOPBACK } };
  const agent = new AgentSession(channel, offer, { grants: [], code: signed });
  expect((await running).outcomes).toEqual([{ rank: 0, status: "returned", value: "signed" }]);
  await agent.ended;
});
