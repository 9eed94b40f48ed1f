import type { Program } from "../../program/rank/rank.ts";
import { IS_RESILIENT } from "../../program/rank/recovery_hooks.ts";
import { show } from "../../wire/errors.ts";
import type { Body } from "./attempt.ts";
import { checkPolicy, type ResilientOptions } from "./options.ts";
import { RecoveryLoop } from "./recovery_loop.ts";

/**
 * Makes a program that survives the loss of its ranks. After a failure it repairs the world, and
 * enters `body` again with the last checkpoint in `run.restored`.
 *
 * The program rejects with the code `UNRECOVERABLE` if the options forbid a further recovery, with
 * `DATA_LOST` if a checkpoint is gone from a store that the options name, and with any exception of
 * `body` that is not a failure.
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
 *
 * @param body Runs on every rank. It must let failure errors pass.
 * @param options How to repair and roll back, or a function from the program's arguments to that.
 * @throws {TypeError | RangeError} If `body` is not a function, or the options are invalid.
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
  return Object.defineProperty(program, IS_RESILIENT, { value: true });
}
