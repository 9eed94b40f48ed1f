/**
 * What a host's attempts hold of its cores and memory. Shares change at once, but a task that has been
 * started runs on. So an attempt gets more only from what others have really given back. Pure.
 */
import {
  countFitting,
  type Lent,
  type Room,
  roomOfTask,
  without,
} from "../../pool/resources/fit.ts";
import type { Submission } from "./orders.ts";

export interface Holding {
  /** What each of its tasks or ranks takes. */
  each: Room;
  count: number;
}

/** A rank takes as much as a task that has not said what it needs. */
export function roomOfOne(submission: Submission, lent: Lent): Room {
  return roomOfTask(submission.kind === "pool" ? submission.manifest.spec : {}, lent);
}

export function countFree(each: Room, lent: Lent, holdings: Holding[]): number {
  const free = holdings.reduce((room: Room, one) => without(room, one.each, one.count), lent);
  return countFitting(each, free);
}
