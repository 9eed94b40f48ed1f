// Seeded damage to bytes and to values.
export const pick = (random, list) => list[Math.floor(random() * list.length)];
const below = (random, limit) => Math.floor(random() * limit);

/** Lengths and markers that a decoder might believe, among them MessagePack's longest lists. */
const WORDS = [
  [0],
  [0xff],
  [0xff, 0xff, 0xff, 0xff],
  [0xff, 0xff, 0xff, 0x7f],
  [0, 0, 0, 0, 0, 0, 0xf0, 0x7f],
  [0, 0, 0, 0, 0, 0, 0x30, 0x43],
  ...[0xc6, 0xc9, 0xdb, 0xdd, 0xdf].flatMap((type) =>
    [0x01, 0x7f, 0xff].map((top) => [type, top, 0xff, 0xff, 0xff])
  ),
  ...[0x00, 0x42, 0x62, 0x65, 0x69, 0x70, 0x72, 0x73, 0x74, 0x78].map((type) => [0xd4, type]),
  [...new TextEncoder().encode(" = \r\n[::@#\u001b[2J")],
];

export function damageBytes(random, original) {
  let bytes = [...original];
  for (let count = 1 + below(random, 3); count > 0; count--) {
    const at = below(random, bytes.length);
    const word = pick(random, WORDS);
    const insert = (more) => bytes = bytes.slice(0, at).concat(more, bytes.slice(at));
    pick(random, [
      () => bytes[at] ^= 1 << below(random, 8),
      () => bytes[at] = below(random, 256),
      () => bytes.splice(at, word.length, ...word),
      () => insert(word),
      () => insert(Array(1 + below(random, 500)).fill(word).flat()),
      () => insert(bytes.slice(below(random, at), at)),
      () => bytes.splice(at, 1 + below(random, 8)),
      () => bytes.length = at,
    ])();
  }
  return Uint8Array.from(bytes);
}

const ODD = [undefined, null, -1, 0, 1, 0.5, 2 ** 31, 2 ** 53 - 1, NaN, Infinity, "", "x", 1n];

/** The value with one part, at any depth, replaced by something else. */
export function damageValue(random, value) {
  const isTree = typeof value === "object" && value !== null && !ArrayBuffer.isView(value);
  const keys = isTree ? Object.keys(value) : [];
  if (keys.length === 0 || random() < 0.1) {
    const odd = pick(random, ODD);
    return pick(random, [odd, odd, odd, [], [odd], {}, new Uint8Array(3)]);
  }
  const key = pick(random, keys);
  const copy = Array.isArray(value) ? [...value] : { ...value };
  return Object.assign(copy, { [key]: damageValue(random, value[key]) });
}
