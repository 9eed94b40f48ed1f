import type { OpenPoolOptions, Pool } from "./api.ts";

/**
 * Starts a pool whose task function is a module's default export.
 *
 * ```ts
 * await using pool = await openPool<number, number>(new URL("./square.ts", import.meta.url));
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
  const { PoolClient } = await import("./supervisor/pool_client.ts");
  return await new PoolClient<Input, Value>(module, options).open();
}
