import fc from "fast-check";
import { expect, test } from "vitest";
import { Fetcher } from "../../src/runtime/contents/fetcher.ts";
import { CONTENT_REQUESTS } from "../../src/wire/limits.ts";

const CHUNKS = Array.from({ length: 3 * CONTENT_REQUESTS }, (_, at) => `chunk ${at}`);

test("a fetcher keeps only the right bytes, asks for few at once, and is stuck only if nobody has them", () => {
  const copy = fc.constantFrom("whole", "whole", "whole", "damaged", undefined);
  const copies = fc.array(copy, { minLength: CHUNKS.length, maxLength: CHUNKS.length });
  const holders = fc.array(copies, { minLength: 1, maxLength: 5 });
  fc.assert(
    fc.property(holders, fc.infiniteStream(fc.nat()), ([own, ...suppliers], order) => {
      const stateOf = (holder, hash) => holder[CHUNKS.indexOf(hash)];
      const answers = [];
      const kept = [];
      const fetcher = new Fetcher(CHUNKS, {
        hashOf: (bytes) => bytes,
        look: (hash) => answers.push(() => fetcher.found(hash, stateOf(own, hash) === "whole")),
        ask: (peer, hash) => {
          const bytes = stateOf(peer, hash) === "whole" ? hash : stateOf(peer, hash);
          answers.push(() => fetcher.received(peer, hash, bytes));
        },
        keep: (hash, bytes) => {
          kept.push([hash, bytes]);
          answers.push(() => fetcher.found(hash, true));
        },
      });
      for (fetcher.advance(suppliers); answers.length > 0; fetcher.advance(suppliers)) {
        expect(answers.length).toBeLessThanOrEqual(CONTENT_REQUESTS);
        answers.splice(order.next().value % answers.length, 1)[0]();
      }
      const canBeHad = CHUNKS.every((hash) =>
        [own, ...suppliers].some((holder) => stateOf(holder, hash) === "whole")
      );
      expect([fetcher.missing === 0, fetcher.isStuck]).toEqual([canBeHad, !canBeHad]);
      expect(kept.filter(([hash, bytes]) => bytes !== hash || stateOf(own, hash) === "whole"))
        .toEqual([]);
    }),
    { seed: 1 },
  );
});
