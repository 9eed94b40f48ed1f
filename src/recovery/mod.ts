/** What a user's program, whose code is sent to the nodes, may import from this folder. */
export { resilient } from "./resilient/resilient.ts";
export { tryBlock } from "./try_block/try_block.ts";
