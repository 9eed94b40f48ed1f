/** What a shipped program may import of this folder. */
export { resilient } from "./resilient.ts";
export { tryBlock } from "./try_block.ts";
