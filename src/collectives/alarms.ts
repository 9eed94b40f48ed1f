/** What the members of a collective tell each other when something is wrong. */
import {
  messageOf,
  NoQuorumError,
  ProcFailedError,
  RankExitedError,
  SkeinError,
} from "../wire/errors.ts";

export type Alarm =
  /**
   * Call `seq` has failed at the sender, with an error that the others would not see by themselves.
   */
  | { type: "failed"; seq: number; name: string; code?: string; message: string; ranks: number[] }
  /**
   * The sender has waited long in call `seq`, and asks whether the receiver's stamp for it is the
   * same. It had begun `agreements` agreements on the communicator before that call.
   */
  | { type: "stampCheck"; seq: number; stamp: number; agreements: number };

export function alarmFor(error: unknown, seq: number, rank: number): Alarm {
  const code = error instanceof SkeinError ? error.code : undefined;
  return {
    type: "failed",
    seq,
    name: error instanceof Error ? error.name : "Error",
    code,
    message: (code ? "" : `The collective failed on rank ${rank}: `) +
      messageOf(error).slice(0, 2000),
    ranks: error instanceof RankExitedError || error instanceof ProcFailedError ? error.ranks : [],
  };
}

export function errorFrom({ name, code, message, ranks }: Alarm & { type: "failed" }): Error {
  if (code === "RANK_EXITED") return new RankExitedError(ranks);
  if (code === "PROC_FAILED") return new ProcFailedError(ranks);
  if (code === "NO_QUORUM") return new NoQuorumError();
  if (code === undefined && name === "TypeError") return new TypeError(message);
  if (code === undefined && name === "RangeError") return new RangeError(message);
  return new SkeinError(code ?? "COLLECTIVE_FAILED", message);
}
