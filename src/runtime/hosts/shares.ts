/** Divides ranks or workers among hosts, nodes and zones. */

/**
 * How many of `count` items each host gets. Hosts are filled in order, in rounds of their slots.
 */
export function dealOut(count: number, hosts: readonly { slots: number }[]): number[] {
  const total = hosts.reduce((sum, { slots }) => sum + slots, 0);
  let rest = count % total;
  return hosts.map(({ slots }) => {
    const extra = Math.min(rest, slots);
    rest -= extra;
    return Math.floor(count / total) * slots + extra;
  });
}

/** The bucket of item `index`, when `items` go to `buckets` in blocks that differ by at most one. */
export function blockOf(index: number, items: number, buckets: number): number {
  return Math.floor(index * buckets / items);
}
