/** Which runtime this is. Importing this module refuses one that is too old. */
const versions = globalThis.process?.versions;

export const IS_DENO: boolean = "Deno" in globalThis;

/** Earlier ones fail in many ways. package.json states the same, for bin/runtime.js. */
export const OLDEST_DENO = "2.9.3";

if (IS_DENO && isOlder(Deno.version.deno, OLDEST_DENO)) {
  throw new Error(
    `Skein needs Deno ${OLDEST_DENO} or later, and this is Deno ${Deno.version.deno}. ` +
      'Run "deno upgrade", or use Node.js 24',
  );
}

if (!IS_DENO && parseInt(versions?.node) < 24) {
  throw new Error(
    `Skein needs Deno or Node.js 24, and this is Node.js ${versions.node}. ` +
      'The command "npx skein" brings its own Deno',
  );
}

function isOlder(version: string, other: string): boolean {
  const weigh = (text: string): number =>
    text.split(".", 3).reduce((sum, part) => 1000 * sum + parseInt(part), 0);
  return weigh(version) < weigh(other);
}
