// Starts the hosts of a test's cluster, and watches it as a command does.
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ClusterClient } from "../../src/cluster/client/cluster_client.ts";
import { readAccess } from "../../src/cluster/key_file.ts";
import { SKEIN, start, temporaryFolder } from "./processes.ts";

export function clusterFiles() {
  const [folder, gates] = [temporaryFolder(), temporaryFolder()];
  const [key, invite] = [join(folder, "submit.key"), join(folder, "join.invite")];
  const run = (args, { wrapper = [], env = {}, ...rest } = {}) =>
    start([...wrapper, ...SKEIN, ...args], {
      env: { SKEIN_CLUSTER: key, TMPDIR: folder, ...env },
      ...rest,
    });
  const lending = (name) => ["--name", name, "--invite-file", invite, `--allow-read=${gates}`];
  return {
    folder,
    key,
    invite,
    run,
    gate: (name) => join(gates, name),
    async found(name, flags = [], options = {}) {
      const host = run(
        ["cluster", "start", "--key-file", key, ...lending(name), ...flags],
        options,
      );
      await host.until(/others can join/);
      return host;
    },
    join: (name, flags = [], options = {}) => run(["join", ...lending(name), ...flags], options),
    /** Resolves to the job's id. */
    async detach([command, ...args], options) {
      const { status, stdout, stderr } = await run([command, "--detach", ...args], options).ended;
      if (status !== 0 || !/^\w+-\d+\n$/.test(stdout)) {
        throw new Error(`${status}: ${stdout}${stderr}`);
      }
      return stdout.trim();
    },
    client(file = invite) {
      const client = new ClusterClient(readAccess(file), () => {});
      onTestFinished(() => client.close());
      return client;
    },
    /** Resolves to the cluster's status, once `isReached` is true of it. */
    until(isReached) {
      const client = this.client();
      return client.use(async (connection) => {
        await client.watch(connection);
        return await connection.until(() =>
          isReached(connection.view.cluster) && connection.view.cluster
        );
      });
    },
  };
}
