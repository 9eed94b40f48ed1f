/** fdlibm-style functions in plain JavaScript. CommonJS, so that each can be loaded when needed. */
type Portable = (...numbers: number[]) => number;

const loaders: Record<string, () => Portable> = {
  acos: () => require("@stdlib/math-base-special-acos"),
  acosh: () => require("@stdlib/math-base-special-acosh"),
  asin: () => require("@stdlib/math-base-special-asin"),
  asinh: () => require("@stdlib/math-base-special-asinh"),
  atan: () => require("@stdlib/math-base-special-atan"),
  atan2: () => require("@stdlib/math-base-special-atan2"),
  atanh: () => require("@stdlib/math-base-special-atanh"),
  cbrt: () => require("@stdlib/math-base-special-cbrt"),
  cos: () => require("@stdlib/math-base-special-cos"),
  cosh: () => require("@stdlib/math-base-special-cosh"),
  exp: () => require("@stdlib/math-base-special-exp"),
  expm1: () => require("@stdlib/math-base-special-expm1"),
  log10: () => require("@stdlib/math-base-special-log10"),
  log1p: () => require("@stdlib/math-base-special-log1p"),
  log2: () => require("@stdlib/math-base-special-log2"),
  pow: () => require("@stdlib/math-base-special-pow"),
  sin: () => require("@stdlib/math-base-special-sin"),
  sinh: () => require("@stdlib/math-base-special-sinh"),
  tan: () => require("@stdlib/math-base-special-tan"),
  tanh: () => require("@stdlib/math-base-special-tanh"),
  log: () => require("@stdlib/math-base-special-ln"),
  hypot: () => {
    const hypot: Portable = require("@stdlib/math-base-special-hypot");
    return (...numbers) => numbers.reduce((length, number) => hypot(length, number), 0);
  },
};

export = loaders;
