import type { Manifest } from "../protocol.ts";
import type { Profile } from "../status.ts";

/** In an open pool only the starter's nodes can lead, since the tasks come from its caller. */
export function profileIn({ spec }: Manifest, profile: Profile): Profile {
  return spec.isOpen && !profile.isStarter ? { ...profile, canLead: false } : profile;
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
