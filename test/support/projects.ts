// A user's files, and running their job alone and on a joiner.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { skein, temporaryFolder } from "./processes.ts";

/** Makes a folder with these files. An object is written as JSON. */
export function folderWith(files, folder = temporaryFolder()) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    const isText = typeof content === "string" || content instanceof Uint8Array;
    writeFileSync(join(folder, name), isText ? content : JSON.stringify(content));
  }
  return folder;
}

export const alone = (cwd, env = {}) => skein(["pool", "--json", "job.ts"], { cwd, env }).ended;

/** The starter's ending. It has no workers, and the joiner has none of its files or settings. */
export async function onJoiner(cwd, env = {}, grants = []) {
  const flags = ["--json", "--invite-file", join(temporaryFolder(), "invite"), "--workers"];
  const pool = skein(["pool", ...flags, "0", "job.ts"], { cwd, env });
  if (await pool.until(/others can join/).catch(() => false)) {
    const joined = await skein(["join", ...grants, ...flags, "1"], { cwd: temporaryFolder() })
      .ended;
    if (/This host cannot run/.test(joined.stderr)) return joined;
  }
  return await pool.ended;
}

/** Each import is written in another way that TypeScript allows. Its one task gives "abcdefg". */
export const TYPESCRIPT_PROJECT = {
  "job.ts": `import a from "./a"; import b from "./b.js"; import c from "./c";
    import d from "@lib/d"; import e from "~e"; import f from "settings"; import g from "extra/g";
    export default { tasks: 1, run: () => a + b + c + d + e + f + g };`,
  "tsconfig.json": `{ "extends": "./config/base.json", /* with a comment */ }`,
  "config/base.json": {
    compilerOptions: {
      paths: {
        "@lib/*": ["../src/lib/*"],
        "~*": ["../src/*"],
        "settings": ["../src/f.ts"],
        "extra/*": ["../generated/*", "../src/*"],
      },
    },
  },
  ...Object.fromEntries(
    ["a.ts", "b.ts", "c/index.ts", "src/lib/d.ts", "src/e.ts", "src/f.ts", "src/g.ts"].map((
      path,
      at,
    ) => [
      path,
      `export default "${"abcdefg"[at]}" as string;`,
    ]),
  ),
};
