import fc from "fast-check";
import { expect, test } from "vitest";
import { MatchQueue } from "../../src/actors/match_queue.ts";
import { ANY } from "../../src/wire/ids.ts";

const named = fc.integer({ min: 0, max: 11 });
const wild = fc.oneof({ arbitrary: named, weight: 6 }, { arbitrary: fc.constant(ANY), weight: 1 });
const fits = (a, b) => a === b || a === ANY || b === ANY;

test.each([["messages", named, wild], ["receives", wild, named]])(
  "a long queue of %s finds the oldest match, by scanning or by its index",
  (holds, held, sought) => {
    const step = (isPush, part) =>
      fc.record({ isPush: fc.constant(isPush), source: part, tag: part });
    const steps = fc.array(fc.oneof(step(true, held), step(true, held), step(false, sought)), {
      minLength: 400,
      maxLength: 600,
    });
    let deepMatches = 0;
    fc.assert(
      fc.property(steps, (steps) => {
        const [queue, list] = [new MatchQueue(holds), []];
        for (const item of steps) {
          if (item.isPush) {
            queue.push(item);
            list.push(item);
            continue;
          }
          const at = list.findIndex((old) =>
            fits(old.source, item.source) && fits(old.tag, item.tag)
          );
          const entry = queue.find(item.source, item.tag);
          expect(entry?.item).toBe(list[at]);
          if (entry === undefined) continue;
          if (at > 64) deepMatches++;
          queue.remove(entry);
          list.splice(at, 1);
        }
      }),
      { seed: 3, numRuns: 100 },
    );
    expect(deepMatches).toBeGreaterThan(100);
  },
);
