import { checkKeys } from "../mpi/options.ts";
import type { OpenPoolOptions, Pool } from "../pool/api.ts";

/**
 * Starts a pool whose task function is a module's default export.
 *
 * ```ts
 * await using pool = await openPool<number, number>(new URL("../pool/square.ts", import.meta.url));
 * for await (const square of pool.map([1, 2, 3])) console.log(square);
 * ```
 *
 * @param module The file of the task function, as a URL or a path.
 * @param options How this host takes part, and which other hosts do.
 * @throws JobFailedError If the module cannot be loaded or shipped, or exports no function.
 * @throws TypeError | RangeError If an option is wrong, or the call is made inside a job.
 */
export async function openPool<Input = unknown, Value = unknown>(
  module: string | URL,
  options: OpenPoolOptions = {},
): Promise<Pool<Input, Value>> {
  const [{ PoolClient }, { POOL_KEYS, starterSettings }] = await Promise.all([
    import("../pool/supervisor/pool_client.ts"),
    import("../pool/supervisor/settings.ts"),
  ]);
  checkKeys("openPool", options, [...POOL_KEYS, "onMembership"]);
  if (options.cluster !== undefined) {
    return await (await import("../cluster/client/open_pool.ts")).openOnCluster(module, options);
  }
  const settings = starterSettings(module, options, { isOpen: true });
  return await new PoolClient<Input, Value>(settings, options).open();
}
