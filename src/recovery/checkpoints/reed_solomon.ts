/**
 * A systematic Reed–Solomon code over GF(256). Pieces 0 to k − 1 are the data, and each later one
 * is a row of a Cauchy matrix, so that any k pieces give the data back.
 */
const EXP = new Uint8Array(510);
const LOG = new Uint8Array(256);
for (let power = 0, value = 1; power < 255; power++) {
  EXP[power] = EXP[power + 255] = value;
  LOG[value] = power;
  value = value << 1 ^ (value & 0x80 ? 0x11d : 0);
}

const times = (a: number, b: number): number => a && b && EXP[LOG[a] + LOG[b]];
const inverse = (a: number): number => EXP[255 - LOG[a]];
/** The data's length goes in front of it, since the last piece is padded. */
const LENGTH_BYTES = 4;

function rowOf(index: number, k: number): Uint8Array {
  const entry = (at: number): number => index < k ? Number(at === index) : inverse(index ^ at);
  return Uint8Array.from({ length: k }, (_, at) => entry(at));
}

function addMultiple(sum: Uint8Array, factor: number, bytes: Uint8Array): void {
  if (factor === 0) return;
  const table = Uint8Array.from({ length: 256 }, (_, value) => times(factor, value));
  for (let at = 0; at < bytes.length; at++) sum[at] ^= table[bytes[at]];
}

/** Encodes `data` as `count` pieces, any `k` of which restore it. */
export function split(data: Uint8Array, k: number, count: number): Uint8Array[] {
  const size = Math.ceil((LENGTH_BYTES + data.length) / k);
  const all = new Uint8Array(size * count);
  new DataView(all.buffer).setUint32(0, data.length);
  all.set(data, LENGTH_BYTES);
  const pieces = Array.from({ length: count }, (_, at) => all.subarray(at * size, (at + 1) * size));
  for (let index = k; index < count; index++) {
    rowOf(index, k).forEach((factor, at) => addMultiple(pieces[index], factor, pieces[at]));
  }
  return pieces;
}

/** Restores the data from exactly k pieces, which are keyed by their index. */
export function join(pieces: ReadonlyMap<number, Uint8Array>): Uint8Array {
  const k = pieces.size;
  const given = [...pieces.values()];
  // Gauss–Jordan elimination on [rows | identity].
  const rows = [...pieces.keys()].map((index, at) =>
    Uint8Array.of(...rowOf(index, k), ...rowOf(at, k))
  );
  for (let column = 0; column < k; column++) {
    const [pivot] = rows.splice(rows.findIndex((row, at) => at >= column && row[column] !== 0), 1);
    const unit = pivot.map((value) => times(value, inverse(pivot[column])));
    for (const row of rows) addMultiple(row, row[column], unit);
    rows.splice(column, 0, unit);
  }
  const size = given[0].length;
  const all = new Uint8Array(size * k);
  rows.forEach((row, at) => {
    const piece = all.subarray(at * size, (at + 1) * size);
    row.subarray(k).forEach((factor, from) => addMultiple(piece, factor, given[from]));
  });
  return all.subarray(LENGTH_BYTES, LENGTH_BYTES + new DataView(all.buffer).getUint32(0));
}
