import asian from "./asian.ts";

export default { ...asian, math: "native" };
