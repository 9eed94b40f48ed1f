import fc from "fast-check";
import { expect, test } from "vitest";
import { Mailbox } from "../../src/actors/mailbox.ts";
import { Receive, Send } from "../../src/actors/operations.ts";
import { encode } from "../../src/wire/codec.ts";
import { Kind } from "../../src/wire/frame.ts";
import { ANY } from "../../src/wire/ids.ts";

/** Mailbox 0 receives from 1 to 3. Frames wait on a wire for each pair until they are delivered. */
function network(budgetBytes) {
  const wires = new Map();
  const wire = (src, dst) =>
    wires.get(`${src} ${dst}`) ?? wires.set(`${src} ${dst}`, []).get(`${src} ${dst}`);
  const endpoint = {
    send: (frame) => wire(frame.src, frame.dst).push({ ...frame, body: frame.body.slice() }) > 0,
  };
  const boxes = [0, 1, 2, 3].map((id) => new Mailbox(id, endpoint, budgetBytes));
  for (const box of boxes) {
    for (const context of [4, 8]) box.open(context, { errorFor: () => undefined });
  }
  const deliver = (src, dst) => {
    const frame = wire(src, dst).shift();
    if (frame) boxes[dst].receive(frame);
    return frame;
  };
  const send = (src, context, tag, value, resolve = () => {}) => {
    const operation = Object.assign(new Send(context, 0, tag, encode(value)), { resolve });
    if (boxes[src].send(operation)) resolve();
  };
  const post = (context, source, tag, resolve) => {
    const receive = Object.assign(new Receive(context, source, tag), { resolve });
    boxes[0].post(receive);
    return receive;
  };
  return { boxes, deliver, send, post };
}

const context = fc.constantFrom(4, 8);
const peer = fc.integer({ min: 1, max: 3 });
const tag = fc.integer({ min: 0, max: 2 });
const wild = (arbitrary) => fc.oneof(fc.constant(ANY), arbitrary);
const step = fc.oneof(
  fc.record({
    type: fc.constant("send"),
    context,
    source: peer,
    tag,
    length: fc.constantFrom(1, 1, 100, 20_000),
  }),
  fc.record({ type: fc.constant("post"), context, source: wild(peer), tag: wild(tag) }),
  fc.record({ type: fc.constant("deliver"), source: peer, isBack: fc.boolean() }),
  fc.record({ type: fc.constant("deliver"), source: peer, isBack: fc.constant(false) }),
  fc.record({ type: fc.constant("cancel"), which: fc.nat() }),
);

test("matching is that of two plain lists, under any interleaving and any credit", () => {
  fc.assert(
    fc.property(
      fc.array(step, { minLength: 40, maxLength: 150 }),
      fc.constantFrom(0, 1000, 1e6),
      (steps, budgetBytes) => {
        const real = network(budgetBytes);
        const [actual, expected, receives] = [{}, {}, []];
        const model = { posted: [], unexpected: [], wires: [[], [], [], []] };
        const fits = (r, m) =>
          r.context === m.context && [ANY, m.source].includes(r.source) &&
          [ANY, m.tag].includes(r.tag);
        const take = (list, wanted) =>
          list.some(wanted) ? list.splice(list.findIndex(wanted), 1)[0] : undefined;
        const deliver = (source) => {
          const frame = real.deliver(source, 0);
          if (frame?.kind !== Kind.Eager && frame?.kind !== Kind.Offer) return frame;
          const message = model.wires[source].shift();
          const receive = take(model.posted, (receive) => fits(receive, message));
          if (receive) expected[receive.id] = message.id;
          else model.unexpected.push(message);
          return frame;
        };
        steps.forEach((step, id) => {
          if (step.type === "send") {
            real.send(step.source, step.context, step.tag, new Int32Array(step.length).fill(id));
            model.wires[step.source].push({ ...step, id });
          } else if (step.type === "post") {
            receives.push({
              id,
              receive: real.post(
                step.context,
                step.source,
                step.tag,
                (data) => actual[id] = data.at(-1),
              ),
            });
            const message = take(model.unexpected, (message) => fits(step, message));
            if (message) expected[id] = message.id;
            else model.posted.push({ ...step, id });
          } else if (step.type === "deliver") {
            step.isBack ? real.deliver(0, step.source) : deliver(step.source);
          } else if (receives.length > 0) {
            const { id, receive } = receives[step.which % receives.length];
            expect(real.boxes[0].unpost(receive)).toBe(
              take(model.posted, (posted) => posted.id === id) !== undefined,
            );
          }
        });
        while ([1, 2, 3].some((source) => deliver(source) || real.deliver(0, source)));
        expect(actual).toEqual(expected);
        expect(real.boxes[0].pending).toBe(model.posted.length);
      },
    ),
    { seed: 2, numRuns: 500 },
  );
});

test("past its budget only envelopes travel, and receiving lets the sender go on", () => {
  const { send, post, deliver } = network(256 * 1024);
  let [completed, carriedBytes] = [0, 0];
  for (let at = 0; at < 100; at++) send(1, 4, 0, new Uint8Array(10_000), () => completed++);
  for (let frame; (frame = deliver(1, 0));) carriedBytes += frame.body.length;
  expect([completed, carriedBytes]).toEqual([25, 250_000]);
  for (let at = 0; at < 100; at++) post(4, 1, 0, () => {});
  while (deliver(0, 1) || deliver(1, 0));
  send(1, 4, 0, new Uint8Array(10_000), () => completed++);
  expect(completed).toBe(101);
});

test("a named receive looks at a bounded number of messages, however many are queued", () => {
  const { send, post, deliver, boxes } = network(1e9);
  const count = 20_000;
  for (let tag = 0; tag < count; tag++) send(1, 4, tag, tag), deliver(1, 0);
  let looks = 0;
  for (const { item } of boxes[0].contexts.get(4).unexpected.entries()) {
    const { tag } = item;
    Object.defineProperty(item, "tag", { get: () => (looks++, tag) });
  }
  const received = [];
  for (let tag = count - 1; tag >= 0; tag--) post(4, 1, tag, (data) => received.push(data));
  expect(received).toEqual([...Array(count).keys()].reverse());
  expect(looks).toBeLessThan(4 * count);
});
