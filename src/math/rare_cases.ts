/**
 * A long task spends its time in a loop that V8 has compiled while it ran. If such a loop holds an
 * inlined branch that has never been taken, V8 allocates the loop's numbers at each turn, which costs
 * as much as the function itself. So each function takes its rare branches once, as it is loaded.
 *
 * A rare case is also a call of its own, returned as `+call()`. Without the plus V8 cannot tell that
 * the result is a number, and allocates the common case's result too.
 */

/** V8 takes notes on a function only after some calls. */
const ORDINARY_CALLS = 40;

export function takeRareBranches(f: (x: number, y: number) => number, rare: number[]): void {
  for (let call = 0; call < ORDINARY_CALLS; call++) f(0.3, 1.7);
  for (const x of rare) f(x, 1.7);
}
