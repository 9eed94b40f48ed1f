/** Which runtime this is. Importing this module refuses one that is too old. */
const versions = globalThis.process?.versions;

export const IS_DENO: boolean = "Deno" in globalThis;

if (!IS_DENO && parseInt(versions?.node) < 24) {
  throw new Error(
    `Skein needs Deno or Node.js 24, and this is Node.js ${versions.node}. ` +
      'The command "npx skein" brings its own Deno',
  );
}

/** Imports a module from its text. A browser's policy allows only a `blob:` URL. Node.js refuses one, and so does Deno from a file in node_modules. */
export function importCode<Exports>(code: Uint8Array): Promise<Exports> {
  const type = "text/javascript";
  return import(
    versions === undefined
      ? URL.createObjectURL(new Blob([code as Uint8Array<ArrayBuffer>], { type }))
      : `data:${type};base64,${globalThis.Buffer.from(code).toString("base64")}`
  );
}
