import type { Program } from "../../program/rank/rank.ts";
import { show } from "../../wire/errors.ts";
import type { Body } from "./attempt.ts";
import { checkPolicy, type ResilientOptions } from "./options.ts";
import { RecoveryLoop } from "./recovery_loop.ts";

/**
 * Makes a program that outlives the loss of its ranks. After a failure it repairs the world, and
 * enters `body` again with the last checkpoint in `run.restored`. `options` may be a function of the
 * program's arguments.
 *
 * ```ts
 * export default resilient(async (comm, run: Run<State>) => {
 *   const state = run.restored ?? initialState(comm);
 *   while (state.step < 1000) {
 *     await advance(comm, state);
 *     if (++state.step % 50 === 0) await run.checkpoint(state);
 *   }
 *   return state.grid;
 * });
 * ```
 */
export function resilient<T, State = unknown, Setup = undefined>(
  body: Body<T, State, Setup>,
  options: ResilientOptions<Setup> | ((args: string[]) => ResilientOptions<Setup>) = {},
): Program<T> {
  if (typeof body !== "function") {
    throw new TypeError(`resilient needs a function, not ${show(body)}`);
  }
  const fixed = typeof options === "function" ? undefined : checkPolicy(options);
  const program: Program<T> = (world, context) => {
    const policy = fixed ?? checkPolicy((options as (args: string[]) => object)([...context.args]));
    const loop = new RecoveryLoop(body as Body<T, unknown, unknown>, policy, world, context);
    return loop.run(program) as Promise<T>;
  };
  return program;
}
