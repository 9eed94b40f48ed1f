import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { DENO, ROOT, start, temporaryFolder } from "../support/processes.ts";

test("a process that is killed with a message unread leaves no descriptor open", async () => {
  const folder = temporaryFolder();
  writeFileSync(
    join(folder, "child.mjs"),
    `import { Socket } from "node:net";
    new Socket({ fd: 3 }).on("data", () => {}).write(Uint8Array.of(5, 0, 0, 0, 7));`,
  );
  const source = pathToFileURL(join(ROOT, "src/runtime/process/node_process.ts"));
  writeFileSync(
    join(folder, "parent.mjs"),
    `import { readdirSync } from "node:fs";
    import { ChildProcess } from ${JSON.stringify(source)};
    const count = () => readdirSync("/proc/self/fd").length;
    const run = () => new Promise((exited) => {
      const child = new ChildProcess({
        entry: new URL("child.mjs", import.meta.url),
        output: { stdout() {}, stderr() {} },
        exited,
        message: () => (child.kill("SIGSTOP"), child.socket.send([new Uint8Array(1)]), setTimeout(() => child.kill())),
      });
    });
    const before = count();
    await Promise.all(Array.from({ length: 6 }, run));
    // The runtime opens one pair of sockets for good, at some point after it has started a process.
    while (count() > before + 2) await new Promise((resolve) => setTimeout(resolve, 50));`,
  );
  const parent = start([
    ...DENO,
    `--config=${join(ROOT, "deno.json")}`,
    join(folder, "parent.mjs"),
  ]);
  expect(await parent.ended).toEqual({ status: 0, stdout: "", stderr: "" });
}, 30_000);
