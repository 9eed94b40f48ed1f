/** Parsers for the values of flags. */
import type { Fault, FaultRank } from "../sim/faults.ts";
import process from "node:process";
import { InvalidArgumentError } from "commander";
import { toMultiaddr } from "../transport/address.ts";
import { messageOf } from "../wire/errors.ts";
import { unwrapped } from "../transport/pasted.ts";

const UNITS: [RegExp, number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
];

export function count(pasted: string): number {
  const text = unwrapped(pasted);
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw new InvalidArgumentError("It must be a whole number.");
}

export function port(text: string): number {
  if (count(text) <= 65_535) return count(text);
  throw new InvalidArgumentError("It must be at most 65535.");
}

/** One or more amounts, each with its unit: `500ms`, `2 s`, `1m30s`. */
export function duration(pasted: string): number {
  const parts = unwrapped(pasted).toLowerCase().split(/(?<=[a-z])\s*(?=[\d.])/);
  const ms = parts.reduce((sum, part) => {
    const [, amount, unit = ""] = /^(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)$/.exec(part) ?? [];
    return sum + Number(amount) * (UNITS.find(([name]) => name.test(unit))?.[1] ?? NaN);
  }, 0);
  if (!Number.isNaN(ms)) return ms;
  throw new InvalidArgumentError("It must be a time with its unit, such as 500ms, 10s or 2m.");
}

/** An amount with its unit: `512M`, `4GB`, `1.5 GiB`. As for Slurm and Docker, each is 1024 times the last. */
export function size(pasted: string): number {
  const [, amount, unit] =
    /^(\d+(?:[.,]\d{1,2})?|\d*\.\d+)\s*([kmgt])(?:i?b?)$/.exec(unwrapped(pasted).toLowerCase()) ??
      [];
  if (unit === undefined) {
    throw new InvalidArgumentError("It must be a size with its unit, such as 512M or 4G.");
  }
  const bytes = Math.round(Number(amount.replace(",", ".")) * 1024 ** " kmgt".indexOf(unit));
  if (bytes >= 1024 ** 2) return bytes;
  throw new InvalidArgumentError("It must be at least 1M.");
}

/** `5%` or `0.05`. */
export function share(pasted: string): number {
  const [, amount, percent] = /^(\d*[.,]?\d+)\s*(%?)$/.exec(unwrapped(pasted)) ?? [];
  const value = Number(amount?.replace(",", ".")) / (percent ? 100 : 1);
  if (value <= 1) return value;
  throw new InvalidArgumentError("It must be a share up to 100%, such as 5%.");
}

/** `SIGUSR1` or `SIGUSR2`, also as `USR1` and in any case. */
export function userSignal(pasted: string): string {
  const [, name] = /^(?:SIG)?(USR[12])$/.exec(unwrapped(pasted).toUpperCase()) ?? [];
  if (name !== undefined) return `SIG${name}`;
  throw new InvalidArgumentError("It must be SIGUSR1 or SIGUSR2.");
}

/** For a flag that may be repeated. */
export function another(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

/** `NAME=VALUES`, for a flag that may be repeated with other names. */
export function axis(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, name, values] = /^([^=]+?)\s*=\s*(.*)$/s.exec(unwrapped(text)) ?? [];
  if (name === undefined) {
    throw new InvalidArgumentError("It must be NAME=a,b,c or NAME=from:to:step.");
  }
  if (Object.hasOwn(earlier, name)) {
    throw new InvalidArgumentError("That name has a --grid already.");
  }
  return { ...earlier, [name]: values };
}

export function address(text: string): string {
  try {
    return toMultiaddr(text);
  } catch (error) {
    throw new InvalidArgumentError(`${messageOf(error)}.`);
  }
}

export function names(text: string): string[] {
  const list = text.split(",").map(unwrapped);
  if (list.includes("")) throw new InvalidArgumentError("It must be names with commas between.");
  return list;
}

export function variable(
  text: string,
  earlier: Record<string, string> = {},
): Record<string, string> {
  const [, name, value = process.env[name]] = /^([^=\s]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError("It must be NAME or NAME=VALUE.");
  if (value === undefined) throw new InvalidArgumentError(`${name} is not set.`);
  return { ...earlier, [name]: value };
}

export function kill(text: string, earlier: Fault[] = []): Fault[] {
  const [, rank, step] = /^(\+?\d+)@(\d+)$/.exec(text) ?? [];
  if (rank === undefined) {
    throw new InvalidArgumentError("It must be a rank and a step, such as 2@5.");
  }
  const victim: FaultRank = rank[0] === "+" ? `+${Number(rank)}` : Number(rank);
  return [...earlier, { type: "crash", rank: victim, at: { step: Number(step) } }];
}
