import type { PoolOptions } from "./run_job.ts";

/** A node of some host has joined the pool, or is gone. */
export interface MembershipEvent {
  /** `"left"` if its end was seen, and `"lost"` if it fell silent. */
  type: "joined" | "left" | "lost";
  host: string;
}

/** How to open a pool. */
export interface OpenPoolOptions extends PoolOptions {
  onMembership?(event: MembershipEvent): void;
}

/** Workers for tasks that are not known in advance. It ends with its caller. */
export interface Pool<Input = unknown, Value = unknown> extends AsyncDisposable {
  /** A current invite for `skein join`. It is a secret. */
  readonly invite: string;
  /** Runs one task. Rejects with the code `TASK_FAILED` after three tries, or when cancelled. */
  run(input: Input, options?: { signal?: AbortSignal }): Promise<Value>;
  /**
   * The values of many tasks, in order. It takes at most `ahead` inputs (default 1024) more than
   * have been consumed, and leaving the loop cancels the rest.
   */
  map(
    inputs: Iterable<Input> | AsyncIterable<Input>,
    options?: { signal?: AbortSignal; ahead?: number },
  ): AsyncGenerator<Value, void>;
  /** Ends the pool on every host. Unfinished tasks reject. */
  close(): Promise<void>;
}

/**
 * Starts a pool whose task function is a module's default export.
 *
 * ```ts
 * await using pool = await openPool<number, number>(new URL("./square.ts", import.meta.url));
 * for await (const square of pool.map([1, 2, 3])) console.log(square);
 * ```
 */
export async function openPool<Input = unknown, Value = unknown>(
  module: string | URL,
  options: OpenPoolOptions = {},
): Promise<Pool<Input, Value>> {
  const { PoolClient } = await import("./supervisor/pool_client.ts");
  return await new PoolClient<Input, Value>(module, options).open();
}
