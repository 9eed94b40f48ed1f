/** What `SKEIN_LANES` means. */
import process from "node:process";
import { checkChoice } from "../wire/errors.ts";
import { LANE_THRESHOLD_BYTES } from "../wire/limits.ts";

/** With "always", a rank asks for a lane with its first message to a peer. */
export type LaneMode = "on" | "off" | "always";

const given = (env: Record<string, string> = {}): string =>
  (env.SKEIN_LANES ?? process.env.SKEIN_LANES)?.trim().toLowerCase() || "on";

/** The mode for a program whose ranks are given `env`. Throws if it is none of the three. */
export function laneMode(env?: Record<string, string>): LaneMode {
  return checkChoice("SKEIN_LANES", given(env), ["on", "off", "always"]);
}

export function laneThresholdBytes(mode: LaneMode): number {
  return mode === "always" ? 1 : LANE_THRESHOLD_BYTES;
}

/** Why this node has no lanes, if so. They may be off for the program, or for this host alone. */
export function laneRefusal(mode: LaneMode): string | undefined {
  return mode === "off" || given() === "off" ? "SKEIN_LANES is off" : undefined;
}
