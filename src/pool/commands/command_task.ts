/** What every kind of command does with a task: fills it into its words, and reads what it has printed. */
import { show } from "../../wire/errors.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";
import type { Task, WarnOnce } from "../actor/runner.ts";
import { parseExactJson } from "../files/numbers.ts";
import type { JobSpec } from "../protocol.ts";
import { unitOf } from "../study/study.ts";
import { decodeLegacyText } from "./command_result.ts";
import { CommandError } from "./start_program.ts";
import { fillIn } from "./template.ts";

export function wordsOf({ spec, facts: { columns } }: ActorSetup, task: Task): string[] {
  const { args, seed, study, commonRandom } = spec;
  const { index, repeat, input } = task;
  const place = { index, ...study && { repeat }, commonRandom };
  return fillIn(args, { input, ...place, seed, columns }, spec.command!.appendsInput);
}

/** For `--parse-json`. */
export function parseOutput(
  program: string,
  printed: string | Uint8Array,
  { study }: JobSpec,
  index: number,
  warnOnce: WarnOnce,
): unknown {
  if (typeof printed !== "string") {
    const what = `what ${unitOf(study)} ${index} printed`;
    warnOnce("", `${what} is not UTF-8, so it is read as --input would be`);
  }
  try {
    return parseExactJson(typeof printed === "string" ? printed : decodeLegacyText(printed) ?? "");
  } catch {
    throw new CommandError(`${program} printed ${show(printed)}, which is not JSON`);
  }
}
