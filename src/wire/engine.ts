/** Which runtime this is. Importing this module refuses one that is too old. */
const versions = globalThis.process?.versions;

export const IS_DENO: boolean = "Deno" in globalThis;

if (!IS_DENO && parseInt(versions?.node) < 24) {
  throw new Error(
    `Skein needs Deno or Node.js 24, and this is Node.js ${versions.node}. ` +
      'The command "npx skein" brings its own Deno',
  );
}
