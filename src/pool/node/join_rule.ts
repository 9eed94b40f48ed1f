import type { Manifest } from "../protocol.ts";
import { spread, tasksAtOnce } from "../resources/fit.ts";
import type { Profile } from "../status.ts";
import type { MemberSetup } from "./messages.ts";

/** In an open pool only the starter's nodes can lead, since the tasks come from its caller. */
export function profileIn({ spec }: Manifest, profile: Profile): Profile {
  return spec.isOpen && !profile.isStarter ? { ...profile, canLead: false } : profile;
}

/** A node's share of the tasks that fit into its host at once. A cluster tells its nodes by itself. */
export function workersIn(
  { spec }: Manifest,
  { profile, lent, mostWorkers }: Pick<MemberSetup, "profile" | "lent" | "mostWorkers">,
): number {
  if (lent === undefined || mostWorkers !== undefined) return profile.workers;
  return spread(tasksAtOnce(spec, lent), lent.nodes)[lent.index];
}

/**
 * What a new node does if no member answers. One that has the job and can lead carries it on alone.
 * One that cannot lead tries for `patienceMs`, since the leader may be being replaced.
 */
export function joinRule(
  manifest: Manifest | undefined,
  profile: Profile,
): { mayBeAlone: boolean; patienceMs: number } {
  const mayBeAlone = manifest !== undefined && profileIn(manifest, profile).canLead;
  return { mayBeAlone, patienceMs: mayBeAlone ? 0 : manifest?.timeoutMs ?? 0 };
}
