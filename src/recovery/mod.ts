/** What a shipped program may import of this folder. */
export { resilient } from "./resilient/resilient.ts";
export { tryBlock } from "./try_block/try_block.ts";
