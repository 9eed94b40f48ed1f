/** Hosts closer than this always share a zone. */
const NEAR_MS = 2;

/**
 * Groups hosts into zones, given the round trips between them. Hosts share a zone if a chain of
 * short round trips joins them. Returns, for each host, the lowest host of its zone.
 */
export function zonesFromRoundTrips(
  hosts: number,
  roundTripMs: (from: number, to: number) => number,
): number[] {
  const zones: number[] = [];
  for (let first = 0; first < hosts; first++) {
    if (zones[first] !== undefined) continue;
    zones[first] = first;
    const reached = [first];
    for (const from of reached) {
      for (let to = first + 1; to < hosts; to++) {
        if (zones[to] !== undefined) continue;
        if (Math.min(roundTripMs(from, to), roundTripMs(to, from)) > NEAR_MS) continue;
        zones[to] = first;
        reached.push(to);
      }
    }
  }
  return zones;
}
