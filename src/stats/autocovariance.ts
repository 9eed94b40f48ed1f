/** Autocovariances by Fourier transform. No library will do, since they use the engine's `Math`. */
import { cos, sin } from "../math/trigonometry.ts";

/** For each lag, the mean over the chains of their autocovariance. The chains have one length. */
export function autocovariances(chains: Float64Array[]): Float64Array {
  const { length } = chains[0];
  // Padded with zeros, so that a chain's end does not wrap round to its start.
  const size = 1 << (32 - Math.clz32(2 * length - 1));
  const power = new Float64Array(size);
  for (const chain of chains) {
    const mean = chain.reduce((sum, draw) => sum + draw) / length;
    const real = new Float64Array(size);
    real.set(chain.map((draw) => draw - mean));
    const imaginary = transform(real);
    for (let at = 0; at < size; at++) {
      power[at] += real[at] * real[at] + imaginary[at] * imaginary[at];
    }
  }
  // The power is real and even, so its transform is its inverse transform, but for a factor.
  transform(power);
  return power.subarray(0, length).map((sum) => sum / (size * length * chains.length));
}

/** Replaces the numbers, a power of two of them, by their transform's real part. Returns the imaginary one. */
function transform(real: Float64Array): Float64Array {
  const size = real.length;
  const imaginary = new Float64Array(size);
  // Each number goes to the place whose bits are its own place's in reverse.
  for (let at = 1, reversed = 0; at < size; at++) {
    let bit = size >> 1;
    for (; reversed & bit; bit >>= 1) reversed ^= bit;
    reversed |= bit;
    if (at >= reversed) continue;
    const moved = real[at];
    real[at] = real[reversed];
    real[reversed] = moved;
  }
  for (let half = 1; half < size; half *= 2) {
    for (let step = 0; step < half; step++) {
      const cosine = cos(Math.PI * step / half);
      const sine = sin(Math.PI * step / half);
      for (let low = step; low < size; low += 2 * half) {
        const high = low + half;
        const turnedReal = real[high] * cosine + imaginary[high] * sine;
        const turnedImaginary = imaginary[high] * cosine - real[high] * sine;
        real[high] = real[low] - turnedReal;
        imaginary[high] = imaginary[low] - turnedImaginary;
        real[low] += turnedReal;
        imaginary[low] += turnedImaginary;
      }
    }
  }
  return imaginary;
}
