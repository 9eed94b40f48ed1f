/** Every method of an `Rng`, down each of its branches, and across several blocks. */
export function drawAll(rng) {
  const times = (count, draw) => Array.from({ length: count }, draw);
  return [
    ...times(20, () => [rng.uniform(), rng.uniform(-3, 7), rng.normal(), rng.normal(5, 2)]).flat(),
    ...rng.fillUniform(new Float64Array(2500)),
    ...rng.fillNormal(new Float64Array(5000)),
    ...rng.fillUniform(new Float32Array(5)),
    ...times(40, () => [
      rng.exponential(2),
      rng.gamma(0.3),
      rng.gamma(4, 2),
      rng.beta(0.5, 2),
      rng.beta(2, 3),
      rng.poisson(3),
      rng.poisson(500),
      rng.binomial(20, 0.1),
      rng.binomial(1000, 0.7),
      rng.integer(-5, 1000),
      rng.integer(0, 2 ** 53),
      rng.choice([1, 2, 3]),
      rng.choice([1, 2, 3], [0.2, 0, 5]),
    ]).flat(),
    ...rng.shuffle([...Array(30).keys()]),
  ];
}
