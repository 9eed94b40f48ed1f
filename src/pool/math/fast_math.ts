/** What `math: "fast"` puts into `Math`. */
export { exp, log, pow } from "../../math/exponential.ts";
export { cos, sin } from "../../math/trigonometry.ts";
