/** The entry point of a rank's thread. */
import type { Settings } from "../mpi/options.ts";
import { messageOf } from "../wire/errors.ts";
import { eagerBudgetBytes } from "../wire/limits.ts";
import {
  checkProgram,
  type Program,
  Rank,
  type RankReport,
  type WorldPlan,
  worldRoll,
} from "./rank.ts";
import { Thread } from "./thread.ts";

export interface RankThreadSetup {
  module: string;
  /** The module, as the user named it. */
  name: string;
  args: string[];
  ranks: number;
  settings: Settings;
  /** Whether anyone will look at what the ranks return. */
  keepsValues: boolean;
}

const thread = new Thread<RankThreadSetup>((setup) => eagerBudgetBytes(setup.ranks));
const { module, name, args, settings, keepsValues } = thread.setup;
const [loaded, plan] = await Promise.all([
  import(module).then((exports) => ({ program: exports.default }), (error) => ({ error })),
  thread.posted<WorldPlan>(),
]);

function report(report: RankReport): void {
  if (report.type !== "returned") return thread.report(report);
  try {
    thread.report(keepsValues ? report : { ...report, value: undefined });
  } catch (error) {
    throw new TypeError(
      `The return value cannot be sent. ${messageOf(error).replace("data.report.", "")}`,
    );
  }
}

function later(ms: number, callback: () => void): void {
  // A timer's delay has 31 bits, and a longer one fires at once.
  if (ms > 2 ** 30) setTimeout(() => later(ms - 2 ** 30, callback), 2 ** 30);
  else setTimeout(callback, ms);
}

function die(reason: string): void {
  report({ type: "lost", reason });
  thread.exit(true);
}

const rank = new Rank(thread.actor, {
  world: worldRoll(plan),
  settings,
  args,
  report,
  host: { later, die },
});
thread.open((error) => rank.fail(error));
if ("error" in loaded) rank.fail(loaded.error);
else {
  const message = checkProgram(loaded.program, name);
  if (message !== undefined) report({ type: "unusable", message });
  else rank.run(loaded.program as Program);
}
