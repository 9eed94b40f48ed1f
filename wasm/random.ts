/**
 * The generators behind `random` and `rng`, in AssemblyScript. `npm run build:wasm` compiles this
 * file twice, with and without SIMD, into src/random/kernel_code.ts. Both give the same bits.
 *
 * A stream is a row of blocks of 1,024 numbers. Each export writes the first `count` numbers of
 * one block to `output`, and `count` is a multiple of 8. A block depends on nothing but the
 * arguments, so no state is kept between calls. Users rely on these bits: none may ever change.
 */
const BLOCK = 1024;
export const output = memory.data(8 * BLOCK, 16);

// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). The key is the seed, and the counter is a
// position and the stream's number. A seed has 53 bits, so the key's top bits are free to say what
// the numbers are for. For `random` they are zero.
const FOR_UNIFORMS: u64 = 1 << 60;
const FOR_NORMALS: u64 = 2 << 60;
const FOR_REJECTIONS: u64 = 3 << 60;
const MULTIPLIER_A: u32 = 0xd2511f53;
const MULTIPLIER_C: u32 = 0xcd9e8d57;
const KEY_STEP_0: u32 = 0x9e3779b9;
const KEY_STEP_1: u32 = 0xbb67ae85;

/** Writes four words of 32 bits at `to`. */
function philox(key: u64, position: u64, stream: u64, to: usize): void {
  let a = u32(position), b = u32(position >> 32), c = u32(stream), d = u32(stream >> 32);
  let key0 = u32(key), key1 = u32(key >> 32);
  for (let round = 0; round < 10; round++) {
    const productA = u64(MULTIPLIER_A) * a, productC = u64(MULTIPLIER_C) * c;
    a = u32(productC >> 32) ^ b ^ key0;
    b = u32(productC);
    c = u32(productA >> 32) ^ d ^ key1;
    d = u32(productA);
    key0 += KEY_STEP_0;
    key1 += KEY_STEP_1;
  }
  store<u64>(to, u64(b) << 32 | a);
  store<u64>(to, u64(d) << 32 | c, 8);
}

/** `philox` for four positions in a row, from a multiple of four. */
function philoxFour(key: u64, position: u64, stream: u64, to: usize): void {
  if (ASC_FEATURE_SIMD) {
    let a = i32x4.add(i32x4.splat(u32(position)), i32x4(0, 1, 2, 3));
    let b = i32x4.splat(u32(position >> 32));
    let c = i32x4.splat(u32(stream)), d = i32x4.splat(u32(stream >> 32));
    let key0 = i32x4.splat(u32(key)), key1 = i32x4.splat(u32(key >> 32));
    const byA = i32x4.splat(MULTIPLIER_A), byC = i32x4.splat(MULTIPLIER_C);
    for (let round = 0; round < 10; round++) {
      const a01 = i64x2.extmul_low_i32x4_u(a, byA), a23 = i64x2.extmul_high_i32x4_u(a, byA);
      const c01 = i64x2.extmul_low_i32x4_u(c, byC), c23 = i64x2.extmul_high_i32x4_u(c, byC);
      a = v128.xor(i32x4.shuffle(c01, c23, 1, 3, 5, 7), v128.xor(b, key0));
      b = i32x4.shuffle(c01, c23, 0, 2, 4, 6);
      c = v128.xor(i32x4.shuffle(a01, a23, 1, 3, 5, 7), v128.xor(d, key1));
      d = i32x4.shuffle(a01, a23, 0, 2, 4, 6);
      key0 = i32x4.add(key0, i32x4.splat(KEY_STEP_0));
      key1 = i32x4.add(key1, i32x4.splat(KEY_STEP_1));
    }
    const ab01 = i32x4.shuffle(a, b, 0, 4, 1, 5), ab23 = i32x4.shuffle(a, b, 2, 6, 3, 7);
    const cd01 = i32x4.shuffle(c, d, 0, 4, 1, 5), cd23 = i32x4.shuffle(c, d, 2, 6, 3, 7);
    v128.store(to, i64x2.shuffle(ab01, cd01, 0, 2));
    v128.store(to, i64x2.shuffle(ab01, cd01, 1, 3), 16);
    v128.store(to, i64x2.shuffle(ab23, cd23, 0, 2), 32);
    v128.store(to, i64x2.shuffle(ab23, cd23, 1, 3), 48);
  } else {
    for (let at = 0; at < 4; at++) philox(key, position + at, stream, to + 16 * at);
  }
}

/** The numbers of `random`: 27 bits of one Philox word and 26 of the next make each. */
export function philoxUniforms(seed: f64, stream: f64, block: f64, count: i32): void {
  const key = u64(seed), first = u64(block) * (BLOCK / 2), number = u64(stream);
  for (let at = 0; at < count; at += 8) philoxFour(key, first + (at >> 1), number, output + 8 * at);
  for (let at = output; at < output + 8 * count; at += 8) {
    const bits = i64(load<u32>(at) >> 5) << 26 | load<u32>(at, 4) >> 6;
    store<f64>(at, f64(bits) * (1.0 / 9007199254740992));
  }
}

/** Word w of xoshiro's lane l is at 32 w + 8 l. */
const state = memory.data(128, 16);

function rotate(x: v128, bits: i32): v128 {
  return v128.or(i64x2.shl(x, bits), i64x2.shr_u(x, 64 - bits));
}

/** A word's top 52 bits as a number in [0, 1). */
function unit(word: u64): f64 {
  return reinterpret<f64>(word >> 12 | reinterpret<u64>(1.0)) - 1;
}

/**
 * Writes `count` outputs of four interleaved lanes of xoshiro256 (Blackman and Vigna, 2021), to
 * which Philox gives a new state for every block. With `asUnits` they are xoshiro256+ through
 * `unit`, which drops that generator's weak low bits. Otherwise they are words of xoshiro256++.
 */
function xoshiro(key: u64, stream: u64, block: u64, count: i32, asUnits: bool): void {
  philoxFour(key, 8 * block, stream, state);
  philoxFour(key, 8 * block + 4, stream, state + 64);
  const end = output + 8 * count;
  if (ASC_FEATURE_SIMD) {
    // Two pairs of lanes in one loop, so that the processor can overlap them.
    let p0 = v128.load(state), p1 = v128.load(state, 32);
    let p2 = v128.load(state, 64), p3 = v128.load(state, 96);
    let q0 = v128.load(state, 16), q1 = v128.load(state, 48);
    let q2 = v128.load(state, 80), q3 = v128.load(state, 112);
    const one = f64x2.splat(1);
    for (let at = output; at < end; at += 32) {
      let x = i64x2.add(p0, p3), y = i64x2.add(q0, q3);
      if (asUnits) {
        x = f64x2.sub(v128.or(i64x2.shr_u(x, 12), one), one);
        y = f64x2.sub(v128.or(i64x2.shr_u(y, 12), one), one);
      } else {
        x = i64x2.add(inline.always(rotate(x, 23)), p0);
        y = i64x2.add(inline.always(rotate(y, 23)), q0);
      }
      v128.store(at, x);
      v128.store(at, y, 16);
      const p = i64x2.shl(p1, 17), q = i64x2.shl(q1, 17);
      p2 = v128.xor(p2, p0), q2 = v128.xor(q2, q0);
      p3 = v128.xor(p3, p1), q3 = v128.xor(q3, q1);
      p1 = v128.xor(p1, p2), q1 = v128.xor(q1, q2);
      p0 = v128.xor(p0, p3), q0 = v128.xor(q0, q3);
      p2 = v128.xor(p2, p), q2 = v128.xor(q2, q);
      p3 = inline.always(rotate(p3, 45)), q3 = inline.always(rotate(q3, 45));
    }
  } else {
    for (let lane: usize = 0; lane < 32; lane += 8) {
      let s0 = load<u64>(state + lane), s1 = load<u64>(state + lane, 32);
      let s2 = load<u64>(state + lane, 64), s3 = load<u64>(state + lane, 96);
      for (let at = output + lane; at < end; at += 32) {
        if (asUnits) store<f64>(at, unit(s0 + s3));
        else store<u64>(at, rotl<u64>(s0 + s3, 23) + s0);
        const shifted = s1 << 17;
        s2 ^= s0;
        s3 ^= s1;
        s1 ^= s2;
        s0 ^= s3;
        s2 ^= shifted;
        s3 = rotl<u64>(s3, 45);
      }
    }
  }
}

export function uniforms(seed: f64, stream: f64, block: f64, count: i32): void {
  inline.always(xoshiro(u64(seed) | FOR_UNIFORMS, u64(stream), u64(block), count, true));
}

// The ziggurat (Marsaglia and Tsang, 2000) covers the density with 1,024 layers of equal area. Layer
// i reaches out to widths[i], and up from heights[i] to heights[i + 1]. Layer 0 includes the tail.
const LAYERS = 1024;
const TAIL_START = 4.038849846109504;
const LAYER_AREA = 0.001226324646353088;
const widths = memory.data(8 * (LAYERS + 1), 8);
const heights = memory.data(8 * (LAYERS + 1), 8);

function density(x: f64): f64 {
  return Math.exp(-0.5 * x * x);
}

store<f64>(widths, LAYER_AREA / density(TAIL_START));
for (let layer = 1, width = TAIL_START; layer < LAYERS; layer++) {
  store<f64>(widths + 8 * layer, width);
  store<f64>(heights + 8 * layer, density(width));
  width = Math.sqrt(-2 * Math.log(LAYER_AREA / width + density(width)));
}
store<f64>(heights + 8 * LAYERS, 1);

/** The layer comes from a word's lowest 10 bits, which `unit` leaves out. This is its offset. */
function layerOf(word: u64): usize {
  return usize(word & (LAYERS - 1)) << 3;
}

function pointIn(word: u64): f64 {
  const signed = reinterpret<f64>(word >> 12 | reinterpret<u64>(2.0)) - 3;
  return signed * load<f64>(layerOf(word), widths);
}

/** Two more words for `normalNearEdge`, and the Philox position of the next two. */
const spare = memory.data(16, 16);
let sparePosition: u64 = 0;

/** For the 0.4% of words whose point may lie above the density, or in the tail. */
function normalNearEdge(word: u64, key: u64, stream: u64): f64 {
  while (true) {
    const layer = layerOf(word), x = pointIn(word);
    if (abs(x) < load<f64>(layer, widths + 8)) return x;
    philox(key, sparePosition++, stream, spare);
    const u = unit(load<u64>(spare));
    if (layer == 0) {
      const beyond = -Math.log(1 - u) / TAIL_START;
      const isUnder = -2 * Math.log(1 - unit(load<u64>(spare, 8))) > beyond * beyond;
      if (isUnder) return copysign(TAIL_START + beyond, x);
      // The word stays, so the next round tries the tail again.
    } else {
      const low = load<f64>(layer, heights), high = load<f64>(layer, heights + 8);
      if (low + u * (high - low) < density(x)) return x;
      word = load<u64>(spare, 8);
    }
  }
}

/** Turns the four words at `at` into normal numbers, unless one of them is near an edge. */
function fourNormalsInside(at: usize): bool {
  const two = f64x2.splat(2), three = f64x2.splat(3);
  // Each has the width of a word's layer, and that of the next layer.
  const a = v128.load(layerOf(load<u32>(at)), widths);
  const b = v128.load(layerOf(load<u32>(at, 8)), widths);
  const c = v128.load(layerOf(load<u32>(at, 16)), widths);
  const d = v128.load(layerOf(load<u32>(at, 24)), widths);
  const signedAB = f64x2.sub(v128.or(i64x2.shr_u(v128.load(at), 12), two), three);
  const signedCD = f64x2.sub(v128.or(i64x2.shr_u(v128.load(at, 16), 12), two), three);
  const x = f64x2.mul(signedAB, f64x2.shuffle(a, b, 0, 2));
  const y = f64x2.mul(signedCD, f64x2.shuffle(c, d, 0, 2));
  const nearEdge = v128.or(
    f64x2.ge(f64x2.abs(x), f64x2.shuffle(a, b, 1, 3)),
    f64x2.ge(f64x2.abs(y), f64x2.shuffle(c, d, 1, 3)),
  );
  if (v128.any_true(nearEdge)) return false;
  v128.store(at, x);
  v128.store(at, y, 16);
  return true;
}

export function normals(seed: f64, stream: f64, block: f64, count: i32): void {
  const key = u64(seed), number = u64(stream);
  inline.always(xoshiro(key | FOR_NORMALS, number, u64(block), count, false));
  // A block uses about 4 of these positions.
  sparePosition = u64(block) * BLOCK;
  for (let at = output; at < output + 8 * count; at += 32) {
    if (ASC_FEATURE_SIMD) {
      if (inline.always(fourNormalsInside(at))) continue;
    }
    for (let one = at; one < at + 32; one += 8) {
      const word = load<u64>(one);
      const x = inline.always(pointIn(word));
      store<f64>(one, x);
      if (abs(x) >= load<f64>(layerOf(word), widths + 8)) {
        store<f64>(one, normalNearEdge(word, key | FOR_REJECTIONS, number));
      }
    }
  }
}

// For the distributions that src/random/distributions.ts builds from the numbers above.

export function exp(x: f64): f64 {
  return Math.exp(x);
}

export function ln(x: f64): f64 {
  return Math.log(x);
}

export function log1p(x: f64): f64 {
  return Math.log1p(x);
}
