// Lets a rank find the lanes of its own process, and reset them.
import { readdirSync, readFileSync, readlinkSync } from "node:fs";

const libc = Deno.dlopen("libc.so.6", {
  connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
}).symbols;

export const descriptors = () => readdirSync("/proc/self/fd").map(Number);

/** This process's lanes: its TCP connections whose port, unlike libp2p's, has closed again. */
export function lanes() {
  const [ESTABLISHED, LISTENING] = ["01", "0A"];
  const rows = readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) =>
    line.trim().split(/ +/)
  );
  const open = new Set(rows.filter((row) => row[3] === LISTENING).map((row) => row[1]));
  const inodes = rows.filter(([, own, other, state]) =>
    state === ESTABLISHED && !open.has(own) && !open.has(other)
  ).map((row) => `socket:[${row[9]}]`);
  return descriptors().filter((fd) => {
    try {
      return inodes.includes(readlinkSync(`/proc/self/fd/${fd}`));
    } catch {
      return false;
    }
  });
}

/** Connecting to no address sends a reset, and empties both of the socket's buffers. */
export const resetLanes = () =>
  lanes().filter((fd) => libc.connect(fd, new Uint8Array(16), 16) === 0).length;

/** Talks until every rank has had a lane for a few rounds. */
export async function awaitLanes(comm) {
  for (let rounds = 0; rounds < 5;) {
    await comm.alltoall(Array(comm.size).fill(0));
    rounds = await comm.allreduce(lanes().length, "min") > 0 ? rounds + 1 : 0;
  }
}
