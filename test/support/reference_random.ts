// The published generators, written plainly with BigInt, to hold the WebAssembly against.
const u32 = (value) => BigInt.asUintN(32, value);
const u64 = (value) => BigInt.asUintN(64, value);

export function philox(counter, key) {
  let [a, b, c, d] = counter.map((word) => u32(BigInt(word)));
  let [key0, key1] = key.map((word) => u32(BigInt(word)));
  for (let round = 0; round < 10; round++) {
    const [p, q] = [0xd2511f53n * a, 0xcd9e8d57n * c];
    [a, b, c, d] = [q >> 32n ^ b ^ key0, u32(q), p >> 32n ^ d ^ key1, u32(p)];
    [key0, key1] = [u32(key0 + 0x9e3779b9n), u32(key1 + 0xbb67ae85n)];
  }
  return [a, b, c, d].map(Number);
}

const halves = (value) => [u32(value), value >> 32n];

/** The two 64-bit words at a position of a stream. */
export function philoxWords(key, position, stream) {
  const [a, b, c, d] = philox([...halves(position), ...halves(stream)], halves(key)).map(BigInt);
  return [b << 32n | a, d << 32n | c];
}

const rotate = (word, bits) => u64(word << bits) | word >> 64n - bits;

/** Advances `state`, and gives the outputs of xoshiro256+ and xoshiro256++. */
export function xoshiro(state) {
  const plus = u64(state[0] + state[3]);
  const outputs = { plus, plusPlus: u64(rotate(plus, 23n) + state[0]) };
  const shifted = u64(state[1] << 17n);
  state[2] ^= state[0];
  state[3] ^= state[1];
  state[1] ^= state[2];
  state[0] ^= state[3];
  state[2] ^= shifted;
  state[3] = rotate(state[3], 45n);
  return outputs;
}

/** One block of outputs, as docs/random.md describes it. `purpose` is 1 or 2. */
export function xoshiroBlock(seed, stream, block, purpose) {
  const key = BigInt(seed) | BigInt(purpose) << 60n;
  const words = [0, 1, 2, 3, 4, 5, 6, 7].flatMap((at) =>
    philoxWords(key, BigInt(8 * block + at), BigInt(stream))
  );
  const lanes = [0, 1, 2, 3].map((lane) => [0, 4, 8, 12].map((at) => words[at + lane]));
  return Array.from({ length: 1024 }, (_, at) => xoshiro(lanes[at % 4]));
}
