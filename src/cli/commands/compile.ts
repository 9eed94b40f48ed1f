import { parseInvocation } from "../../wasm/compiler/arguments.ts";
import { compile } from "../../wasm/compiler/compile.ts";
import type { Language } from "../../wasm/compiler/toolchain.ts";

export function prepareCompile(language: Language, words: string[]): () => Promise<number> {
  const invocation = parseInvocation(words);
  return () => compile(language, invocation);
}
