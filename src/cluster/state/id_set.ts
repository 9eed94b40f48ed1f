/** The ids `host-first` to `host-last`. */
export type IdRange = [host: string, first: number, last: number];

export function rangeOf(id: string): IdRange {
  const [host, count] = id.split("-");
  return [host, Number(count), Number(count)];
}

/** A set of job ids that only grows. Hosts number their jobs in order, so it stays small. */
export class IdSet {
  /** How many ranges it has. */
  size = 0;
  private readonly byHost = new Map<string, IdRange[]>();

  constructor(ranges: Iterable<IdRange> = []) {
    for (const range of ranges) this.add(range);
  }

  get ranges(): IdRange[] {
    return [...this.byHost.values()].flat();
  }

  has(id: string): boolean {
    return this.covers(rangeOf(id));
  }

  /** Returns whether any of the ids is new. */
  add(range: IdRange): boolean {
    if (this.covers(range)) return false;
    const joined: IdRange = [...range];
    const apart = (this.byHost.get(range[0]) ?? []).filter(([, first, last]) => {
      if (last < range[1] - 1 || first > range[2] + 1) return true;
      [joined[1], joined[2]] = [Math.min(joined[1], first), Math.max(joined[2], last)];
      return false;
    });
    this.size += apart.length + 1 - (this.byHost.get(range[0])?.length ?? 0);
    this.byHost.set(range[0], [...apart, joined]);
    return true;
  }

  private covers([host, from, to]: IdRange): boolean {
    return this.byHost.get(host)?.some(([, first, last]) => first <= from && to <= last) ?? false;
  }
}
