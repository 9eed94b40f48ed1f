// Random requests for files: a history must undo them, and a folder in memory must answer as a disk does.
import { mkdirSync, realpathSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { FileHistory } from "../../src/program/outside/file_history.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { FileServer } from "../../src/wasm/wasi/file_server.ts";
import { MEMORY_FOLDER, MemoryFolder } from "../../src/wasm/wasi/memory_folder.ts";
import { temporaryFolder } from "../support/processes.ts";

const GIVEN = Uint8Array.from({ length: 150_000 }, (_, at) => at % 251);
const NO_MODE = {
  reads: true,
  writes: false,
  creates: false,
  isExclusive: false,
  truncates: false,
  appends: false,
};

const path = fc.constantFrom("given", "a", "d", "d/a", "d/e", "d/e/a").map((name) =>
  `${MEMORY_FOLDER}/${name}`
);
/** Places on both sides of the boundaries of the history's blocks. */
const place = fc.constantFrom(0, 1, 65_535, 65_536, 100_000, 131_073, 200_000);
const change = fc.oneof(
  fc.record({ type: fc.constantFrom("makeFolder", "removeFolder", "remove"), path }),
  fc.record({ type: fc.constant("rename"), path, to: path }),
  fc.record({ type: fc.constant("resize"), path, size: place }),
  {
    weight: 2,
    arbitrary: fc.record({
      type: fc.constant("write"),
      path,
      offset: place,
      bytes: fc.uint8Array({ minLength: 1, maxLength: 5 }),
      mode: fc.record({
        truncates: fc.boolean(),
        appends: fc.boolean(),
        isExclusive: fc.boolean(),
      }),
    }),
  },
);

/** Returns whether it has succeeded. */
function carryOut(server, { mode, ...request }) {
  if (request.type !== "write" && request.type !== "resize") return !server.serve(request).error;
  const { file } = server.serve({
    type: "open",
    path: request.path,
    mode: { ...NO_MODE, writes: true, creates: true, ...mode },
  });
  if (file === undefined) return false;
  const { error } = server.serve({ ...request, file });
  server.serve({ type: "close", file });
  return !error;
}

function contentsOf(server, folder = MEMORY_FOLDER) {
  return server.serve({ type: "list", path: folder }).entries.map(([name, kind]) => {
    const path = `${folder}/${name}`;
    if (kind === "folder") return [name, contentsOf(server, path)];
    const { file } = server.serve({ type: "open", path, mode: NO_MODE });
    const { bytes } = server.serve({ type: "read", file, offset: 0, length: 300_000 });
    server.serve({ type: "close", file });
    return [name, sha256(bytes)];
  });
}

/** `open` starts a supervisor's part, on whatever an earlier one has left. */
function onDisk(home) {
  const root = join(realpathSync(home), "folder");
  for (const name of ["folder", "history"]) {
    rmSync(join(home, name), { recursive: true, force: true });
  }
  mkdirSync(root);
  writeFileSync(join(root, "given"), GIVEN);
  const access = { root, name: MEMORY_FOLDER, readable: [], writable: [] };
  function open() {
    const history = new FileHistory(join(home, "history"), expect.unreachable);
    return { history, server: new FileServer(access, undefined, undefined, history) };
  }
  return { root, open };
}

test("files go back to any recent mark and to the start, also in a later run", () => {
  const home = temporaryFolder();
  const period = fc.record({
    changes: fc.array(change, { maxLength: 6 }),
    goesBackBy: fc.option(fc.nat(3), { freq: 2, nil: undefined }),
    restarts: fc.boolean(),
  });
  const property = fc.property(fc.array(period, { minLength: 5, maxLength: 20 }), (periods) => {
    const { open } = onDisk(home);
    let { history, server } = open();
    const atStart = contentsOf(server);
    const marks = [[0, atStart]];
    for (const { changes, goesBackBy, restarts } of periods) {
      for (const request of changes) carryOut(server, request);
      if (restarts) ({ history, server } = open());
      if (goesBackBy === undefined) {
        marks.push([history.mark(), contentsOf(server)]);
        continue;
      }
      marks.length = Math.max(1, marks.length - goesBackBy);
      while (!history.has(marks.at(-1)[0])) marks.pop();
      const [mark, contents] = marks.at(-1);
      history.goBack(mark);
      expect(contentsOf(server)).toEqual(contents);
    }
    history.goBack(0);
    expect(contentsOf(server)).toEqual(atStart);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test("the six latest marks are kept", () => {
  const { history, server } = onDisk(temporaryFolder()).open();
  const marks = Array.from({ length: 9 }, (_, size) => {
    carryOut(server, { type: "resize", path: `${MEMORY_FOLDER}/a`, size });
    return history.mark();
  });
  expect(marks.filter((mark) => history.has(mark))).toEqual(marks.slice(-6));
});

test("a file that someone has edited since the run is not taken back", () => {
  const { root, open } = onDisk(temporaryFolder());
  carryOut(open().server, { type: "resize", path: `${MEMORY_FOLDER}/given`, size: 1 });
  open().history.checkUntouchedSince(0);
  const later = new Date(Date.now() + 60_000);
  utimesSync(join(root, "given"), later, later);
  expect(() => open().history.checkUntouchedSince(0)).toThrow("given has changed since the run");
});

test("a file whose change came to nothing is not written when files go back", () => {
  const { root, open } = onDisk(temporaryFolder());
  const [{ history }, path] = [open(), join(root, "given")];
  utimesSync(path, 1, 1);
  history.willChange(path, 0, Infinity);
  history.goBack(0);
  expect(statSync(path).mtimeMs).toBe(1000);
});

test("a folder in memory does what one on disk does, also once it is saved and restored", () => {
  const home = temporaryFolder();
  const given = new Map([["given", GIVEN.slice()]]);
  const inMemory = (saved) => new MemoryFolder(given, 2 ** 24, () => 0, saved);
  const steps = fc.array(fc.tuple(change, fc.boolean()), { minLength: 10, maxLength: 30 });
  const property = fc.property(steps, (steps) => {
    const { server } = onDisk(home).open();
    let folder = inMemory();
    for (const [request, isRestored] of steps) {
      expect(carryOut(folder, request), JSON.stringify(request)).toBe(carryOut(server, request));
      if (isRestored) folder = inMemory(structuredClone(folder.save()));
    }
    expect(contentsOf(folder)).toEqual(contentsOf(server));
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
  expect(sha256(given.get("given"))).toBe(sha256(GIVEN));
});
