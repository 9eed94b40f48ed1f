/** A row that keeps less than this share of its variance, given the earlier ones, has only rounding. */
const LEAST_PIVOT = 1e-14;

/**
 * The rows of the lower triangular L for which L Lᵀ is `matrix`. If that is not positive definite,
 * the result ends before the first row at which this shows.
 */
export function cholesky(matrix: number[][]): number[][] {
  const factor: number[][] = [];
  for (const [at, entries] of matrix.entries()) {
    const row: number[] = [];
    for (const [column, earlier] of factor.entries()) {
      let sum = entries[column];
      for (let term = 0; term < column; term++) sum -= row[term] * earlier[term];
      row.push(sum / earlier[column]);
    }
    const pivot = row.reduce((left, entry) => left - entry * entry, entries[at]);
    if (!(pivot > 0 && pivot > LEAST_PIVOT * entries[at])) break;
    factor.push([...row, Math.sqrt(pivot)]);
  }
  return factor;
}
