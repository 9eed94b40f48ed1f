/** Two network namespaces with a 10 ms round trip between them. Needs root and VDE's wirefilter. */
import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { DENO, type Figures, figuresOf, inC, mpirunWith, PEERS } from "./commands.ts";

const NAMES = ["a", "b"].map((zone) => `skein-bench-${process.pid}${zone}`);
const ADDRESSES = ["10.98.0.1", "10.98.0.2"];
const ip = (line: string): unknown => execFileSync("ip", line.split(" "), { stdio: "ignore" });
const inside = (zone: number): string[] => ["ip", "netns", "exec", NAMES[zone]];

async function withZones(measure: (pidInSecond: number) => Figures): Promise<Figures> {
  const folder = mkdtempSync(`${tmpdir()}/skein-bench-`);
  const children: ChildProcess[] = [];
  const start = (zone: number, line: string): void =>
    void children.push(
      spawn("ip", [...inside(zone).slice(1), ...line.split(" ")], {
        stdio: ["pipe", "ignore", "ignore"],
      }).on("error", () => {}),
    );
  try {
    NAMES.forEach((name, zone) => {
      ip(`netns add ${name}`);
      ip(`-n ${name} tuntap add wire mode tap`);
      ip(`-n ${name} address add ${ADDRESSES[zone]}/24 dev wire`);
      for (const device of ["lo", "wire"]) ip(`-n ${name} link set ${device} up`);
    });
    start(1, `vde_switch --hub --tap wire --sock ${folder}/hub`);
    await setTimeout(500);
    start(0, `wirefilter -v ${folder}/hub:tap://wire -d 5`);
    await setTimeout(500);
    const isUp = (child: ChildProcess): boolean => child.exitCode === null;
    return children.every(isUp) ? measure(children[0].pid!) : {};
  } catch {
    return {};
  } finally {
    for (const child of children) child.kill("SIGKILL");
    for (const name of NAMES) spawnSync("ip", ["netns", "delete", name]);
    rmSync(folder, { recursive: true });
  }
}

export function skeinInZones(isInterleaved: boolean): Promise<Figures> {
  const nodes = [0, 1].map((zone) => ({
    ranks: [0, 1, 2, 3].map((at) => isInterleaved ? 2 * at + zone : 4 * zone + at),
    host: NAMES[zone],
    listen: ADDRESSES[zone],
    wrapper: inside(zone),
  }));
  return withZones(() =>
    figuresOf([...DENO, "bench/messages.ts", JSON.stringify({ nodes, args: ["allreduce"] })])
  );
}

export function openMpiInZones(isInterleaved: boolean): Promise<Figures> {
  return withZones((pid) => {
    const flags = `-n 8 --host ${ADDRESSES.map((address) => `${address}:4`)} --bind-to none ` +
      `--map-by ${isInterleaved ? "node" : "slot"} --mca btl self,vader,tcp ` +
      `--mca mpi_yield_when_idle 1 --mca plm_rsh_agent ${PEERS}/enter_zone`;
    return inC("messages", [...inside(0), "env", `ZONE_PID=${pid}`, ...mpirunWith(flags)], [
      "allreduce",
    ], 20_000);
  });
}
