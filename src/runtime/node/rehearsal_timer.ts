import { FIRST_REHEARSAL_MS, REHEARSAL_MS } from "../../wire/limits.ts";

/** Calls `rehearse` soon, and then often enough for the engine to keep its code. */
export function rehearseRegularly(rehearse: () => unknown): void {
  setTimeout(() => {
    rehearse();
    setInterval(rehearse, REHEARSAL_MS);
  }, FIRST_REHEARSAL_MS);
}
