import type { OpenPoolOptions, Pool } from "../../pool/api.ts";
import { PoolClient } from "../../pool/supervisor/pool_client.ts";
import { starterSettings } from "../../pool/supervisor/settings.ts";
import { checkNotNested } from "../../runtime/process/supervision.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { within } from "../../wire/deadline.ts";
import { messageOf } from "../../wire/errors.ts";
import { jobSecret } from "../session.ts";
import { ClusterJob } from "./cluster_job.ts";
import { clientFor, POOL_HOST_OPTIONS, refuseOptions, WITHDRAW_MS } from "./submit.ts";

/** Hosts that were in the pool report its end themselves, and are given this long to do so. */
const REPORT_MS = 500;

/**
 * `openPool` with the option `cluster`. The tasks come from the caller, so its host has the master,
 * as in any open pool. The cluster's hosts join it, and must be able to reach it.
 */
export async function openOnCluster<Input, Value>(
  module: string | URL,
  options: OpenPoolOptions,
): Promise<Pool<Input, Value>> {
  const { listen: _listen, announce: _announce, ...refused } = POOL_HOST_OPTIONS as Record<
    string,
    string
  >;
  checkNotNested("openPool");
  refuseOptions(options, refused);
  const client = clientFor(options.cluster!, options.signal);
  let pool: PoolClient<Input, Value> | undefined;
  try {
    const given = await ClusterJob.reserve(client, 0);
    const listening = {
      listen: options.listen ?? client.localHost,
      relay: given.usesRelay ? client.relay : undefined,
    };
    const settings = starterSettings(module, { ...options, ...listening, workers: 0 }, {
      isOpen: true,
    });
    settings.listenConfig!.secret = jobSecret(client.invite.secret, given);
    pool = await new PoolClient<Input, Value>(settings, options).open();
    const { supervisor, supervisor: { addresses: caller, job: { manifest, blobs } } } = pool;
    let isOver = false;
    // The supervisor closes the file when it ends.
    const storage: Pick<Storage, "read"> = {
      read: (offset, into) => isOver || blobs.read(offset, into),
    };
    const job = await ClusterJob.create(
      client,
      manifest!.spec.name,
      { kind: "pool", manifest: manifest!, caller },
      { storage, contents: manifest!.contents },
      given,
    );
    const following = job.follow({ finished() {} }).then(
      (ending) => ending.type === "failed" ? ending.message : "The pool was cancelled",
      messageOf,
    ).then((message) => isOver || supervisor.end({ status: "failed", message, exitCode: 1 }));
    pool.afterEnd = async () => {
      isOver = true;
      await within(REPORT_MS, following);
      await client.withdraw(given.id, WITHDRAW_MS);
      await client.close();
    };
    return pool;
  } catch (error) {
    await Promise.all([pool?.close(), client.close()]);
    throw error;
  }
}
