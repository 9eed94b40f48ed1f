// Real sshd and Slurm daemons, each inside a test host's namespace.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { onTestFinished } from "vitest";
import { SKEIN, start } from "./processes.ts";

/** The daemons' own configuration files cannot hold a path with a space. */
function plainFolder() {
  const folder = mkdtempSync(join(tmpdir(), "skein-"));
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return (name, lines) => {
    if (lines) writeFileSync(join(folder, name), lines.join("\n") + "\n", { mode: 0o700 });
    return join(folder, name);
  };
}

/** Every process in a host's namespace. The test made it, so all of them are the test's. */
export const pidsIn = ({ name }) =>
  execFileSync("ip", ["netns", "pids", name], { encoding: "utf8" }).split("\n").filter(Boolean)
    .map(Number);

export function powerOff(host) {
  for (const pid of pidsIn(host)) {
    try {
      process.kill(pid, "SIGKILL");
    } catch {
      // It has ended by itself.
    }
  }
}

/** Starts an sshd on each host, where the folder `hidden` is empty. Each has its own cache folder. */
export async function startSshd(hosts, { hidden, withoutSkein = [] }) {
  const file = plainFolder();
  mkdirSync("/run/sshd", { recursive: true });
  for (const key of ["host", "user"]) {
    execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", file(key)]);
  }
  file("skein", ["#!/bin/sh", `exec ${SKEIN.map((word) => `'${word}'`).join(" ")} "$@"`]);
  const cacheOf = (host) => file(`cache-${host.name}`);
  const daemons = hosts.map((host) => {
    const path = withoutSkein.includes(host) ? "" : `${file("")}:`;
    const config = file(host.name, [
      `ListenAddress ${host.address}`,
      `HostKey ${file("host")}`,
      `AuthorizedKeysFile ${file("user.pub")}`,
      `SetEnv PATH=${path}/usr/bin:/bin HOME=${file("")} DENO_DIR=${file("deno")} XDG_CACHE_HOME=${
        cacheOf(host)
      }`,
      "StrictModes no",
      "UsePAM no",
      "PidFile none",
    ]);
    const script = 'mount -t tmpfs none "$0" && exec /usr/sbin/sshd -D -e -f "$1"';
    onTestFinished(() => powerOff(host));
    return start([...host.wrapper, "sh", "-c", script, hidden, config]);
  });
  await Promise.all(daemons.map((daemon) => daemon.until("Server listening")));
  const config = file("ssh_config", [
    `IdentityFile ${file("user")}`,
    "UserKnownHostsFile /dev/null",
    "StrictHostKeyChecking no",
    "BatchMode yes",
    "LogLevel ERROR",
  ]);
  return { ssh: `ssh -F ${config}`, daemonPids: daemons.map(({ pid }) => pid), cacheOf };
}

/** Starts a cluster whose nodes are named n0, n1, … Returns the environment for its commands. */
export async function startSlurm(head, nodes, { prologSeconds = 0 } = {}) {
  const file = plainFolder();
  writeFileSync(file("munge.key"), randomBytes(128), { mode: 0o600 });
  for (const host of [head, ...nodes]) onTestFinished(() => powerOff(host));
  const munge = start([
    ...head.wrapper,
    "/usr/sbin/munged",
    "--foreground",
    "--force",
    ...["key-file", "socket", "pid-file", "seed-file"].map((name) =>
      `--${name}=${file(name === "key-file" ? "munge.key" : name)}`
    ),
  ]);
  await munge.until("Created \\d+ work thread");
  file("cgroup.conf", ["CgroupPlugin=cgroup/v1"]);
  // Two devices of the system stand for each node's GPUs.
  file("gres.conf", ["Name=gpu File=/dev/null", "Name=gpu File=/dev/zero"]);
  const env = {
    SLURM_CONF: file("slurm.conf", [
      "ClusterName=test",
      `SlurmctldHost=${hostname().split(".")[0]}(${head.address})`,
      "SlurmUser=root",
      `AuthInfo=socket=${file("socket")}`,
      `StateSaveLocation=${file("state")}`,
      `SlurmdSpoolDir=${file("spool-%n")}`,
      `SlurmctldPidFile=${file("ctld.pid")}`,
      `SlurmdPidFile=${file("%n.pid")}`,
      "ProctrackType=proctrack/linuxproc",
      "TaskPlugin=task/none",
      "SelectType=select/cons_tres",
      "SlurmdParameters=config_overrides",
      "CommunicationParameters=NoAddrCache",
      "MailProg=/bin/true",
      "SlurmctldDebug=debug",
      ...nodes.map(({ address }, at) => `NodeName=n${at} NodeAddr=${address} CPUs=2 Gres=gpu:2`),
      "GresTypes=gpu",
      ...prologSeconds > 0
        ? [`Prolog=${file("prolog", ["#!/bin/sh", `sleep ${prologSeconds}`])}`, "MessageTimeout=60"]
        : [],
      "PartitionName=all Nodes=ALL Default=YES",
    ]),
  };
  const controller = start([...head.wrapper, "/usr/sbin/slurmctld", "-D"], { env });
  await controller.until("Running as primary controller");
  nodes.forEach((host, at) =>
    start([...host.wrapper, "/usr/sbin/slurmd", "-D", "-N", `n${at}`], { env })
  );
  await controller.until("node n\\d+ registered", nodes.length);
  return env;
}
