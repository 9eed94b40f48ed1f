import {
  chmodSync,
  cpSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { HostDisk } from "../../src/cluster/host/disk.ts";
import { EndedFile } from "../../src/cluster/host/ended_file.ts";
import { ClusterJournal } from "../../src/cluster/host/journal.ts";
import { readAccess, readKey, refreshAccess, writeAccess } from "../../src/cluster/key_file.ts";
import { unpackRecords } from "../../src/cluster/result.ts";
import { newPrivateKey, publicKeyOf, signOrder, verifier } from "../../src/cluster/signing.ts";
import { verified } from "../../src/cluster/state/job_list.ts";
import { MemoryStorage, readExtent } from "../../src/runtime/storage/storage.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { CONTENT_CHUNK_BYTES } from "../../src/wire/limits.ts";
import { ROOT, temporaryFolder } from "../support/processes.ts";

function sample(version = 1) {
  const folder = temporaryFolder();
  cpSync(join(ROOT, `test/fixtures/samples/cluster_v${version}`), folder, { recursive: true });
  return { folder, key: join(folder, "sample.key"), journal: join(folder, "journal") };
}

test("keys and signatures are those of RFC 8032, and any changed bit is refused", () => {
  const privateKey = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
  const publicKey = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
  expect(publicKeyOf(privateKey)).toBe(publicKey);
  const [order, verify] = [{ type: "cancel", id: "a-1" }, verifier(publicKey)];
  const signed = signOrder(privateKey, order);
  expect(verify(signed)).toEqual(order);
  expect(verify(signOrder(newPrivateKey(), order))).toBeUndefined();
  expect(verify({ ...signed, signature: new Uint8Array(3) })).toBeUndefined();
  for (const part of ["body", "signature"]) {
    signed[part].forEach((_, at) => {
      expect(verify({ ...signed, [part]: signed[part].with(at, signed[part][at] ^ 1) }))
        .toBeUndefined();
    });
  }
});

test("the key file, the journal and the ended ids of version 1 open", async () => {
  const { folder, key, journal } = sample();
  const { publicKey } = readKey(key, "test").invite;
  const { stored, chunks } = new ClusterJournal(journal, publicKey);
  const jobs = stored.jobs.map((record) => verified(record, verifier(publicKey)));
  expect(jobs.map(({ submission, ending }) => [submission.kind, ending?.type])).toEqual([
    ["pool", "done"],
    ["pool", undefined],
    ["program", undefined],
  ]);
  const [storage, { result }] = [new MemoryStorage(), jobs[0].ending];
  await new HostDisk(chunks, undefined, () => {}).load(result, storage);
  expect([...unpackRecords(storage, result.bytes)]).toEqual([{
    result: 285,
    tasks: 10,
    failed: [],
  }]);
  const ended = new EndedFile(publicKey, folder).read();
  expect(jobs.map(({ submission }) => ended.has(submission.id))).toEqual([true, false, false]);
});

test("the journal of version 2 opens, with the rows of a job that has failed", async () => {
  const { key, journal } = sample(2);
  const { stored: { jobs: [{ ending }] }, chunks } = new ClusterJournal(
    journal,
    readAccess(key).invite.publicKey,
  );
  const storage = new MemoryStorage();
  await new HostDisk(chunks, undefined, () => {}).load(ending.result, storage);
  expect([ending, ...unpackRecords(storage, ending.result.bytes)]).toMatchObject([
    { type: "failed", tasks: 3 },
    { tasks: 3 },
    { start: 0, count: 3 },
  ]);
});

test("a journal that is another cluster's, in use or damaged is refused and left as it is", () => {
  const { key, journal } = sample();
  const { publicKey } = readAccess(key).invite;
  expect(() => new ClusterJournal(journal, "0".repeat(64))).toThrow(/another cluster/);
  const held = new ClusterJournal(journal, publicKey);
  expect(() => new ClusterJournal(journal, publicKey)).toThrow(/another host is using it/);
  expect(held.stored).toBeDefined();
  const torn = readFileSync(join(journal, "cluster")).subarray(0, -5);
  writeFileSync(join(journal, "cluster"), torn);
  expect(() => new ClusterJournal(journal, publicKey)).toThrow(/torn or damaged/);
  expect(readFileSync(join(journal, "cluster"))).toEqual(torn);
});

test("a key file is read as editors save it, and its faults are named without quoting it", () => {
  const { key } = sample();
  const [text, { privateKey }] = [readFileSync(key, "utf8"), readAccess(key)];
  const read = (changed) => (writeFileSync(key, changed), readKey(key, "submit a job"));
  expect(read(`\ufeff${text.replaceAll("\n", "\r\n")}`).privateKey).toBe(privateKey);
  expect(() => read(text.replace(privateKey, privateKey.slice(1)))).toThrow(
    /: its key is cut off or mistyped$/,
  );
  expect(() => read(text.replace("skein-key 1", "skein-key 2"))).toThrow(/newer Skein/);
  expect(() => read(text.split("\n")[2])).toThrow(/Cannot submit a job: .* needs its key file/);
});

test("new addresses keep a file's key, its mode and its first address, and never add a key", () => {
  const { folder, key } = sample();
  const before = readAccess(key);
  const inviteFile = join(folder, "invite");
  writeAccess(inviteFile, { invite: before.invite });
  chmodSync(key, 0o640);
  const present = Array.from({ length: 30 }, (_, at) => `/ip4/10.0.0.${at}/tcp/1`);
  for (const file of [key, inviteFile]) refreshAccess({ ...before, file }, present);
  const addresses = [before.invite.addresses[0], ...present.slice(0, 11)];
  expect(readAccess(key)).toEqual({ ...before, invite: { ...before.invite, addresses } });
  expect(readAccess(inviteFile)).toEqual({
    file: inviteFile,
    invite: { ...before.invite, addresses },
  });
  expect([key, inviteFile].map((file) => statSync(file).mode & 0o777)).toEqual([0o640, 0o600]);
});

test("a chunk that is stored twice at once is written once, and again if it is stored later", async () => {
  const folder = temporaryFolder();
  const disk = new HostDisk(folder, undefined, () => {});
  const bytes = Uint8Array.of(1, 2, 3);
  const hash = sha256(bytes);
  const first = disk.put(hash, bytes);
  disk.put(hash, bytes);
  expect(disk.isWriting(hash)).toBe(true);
  await first;
  expect(disk.isWriting(hash)).toBe(false);
  rmSync(join(folder, hash));
  expect(await disk.get(hash)).toBeUndefined();
  await disk.put(hash, bytes);
  expect(await disk.get(hash)).toEqual(bytes);
});

test("chunks outlive a sweep while they are written, and a damaged one is never passed on", async () => {
  const folder = temporaryFolder();
  const lost = [];
  const disk = new HostDisk(folder, undefined, (hash) => lost.push(hash));
  const bytes = Uint8Array.from({ length: 2.5 * CONTENT_CHUNK_BYTES }, (_, at) => at % 251);
  const storing = disk.store([bytes.subarray(0, 7), bytes.subarray(7)]);
  disk.sweep(() => new Set());
  const contents = await storing;
  const storage = new MemoryStorage();
  await disk.load(contents, storage);
  expect(readExtent(storage, { offset: 0, length: contents.bytes }).join()).toBe(bytes.join());
  writeFileSync(join(folder, contents.hashes[1]), "damaged");
  await expect(disk.load(contents, storage)).rejects.toThrow(/damaged/);
  expect(lost).toEqual([contents.hashes[1]]);

  // The same chunks are written again, even after their whole folder has been cleared away.
  rmSync(folder, { recursive: true });
  disk.release(contents);
  disk.release(await disk.store([bytes]));
  await disk.load(contents, storage);
  disk.sweep(() => new Set());
  expect(await disk.get(contents.hashes[0])).toBeUndefined();
  expect(readdirSync(folder)).toEqual([]);
});
