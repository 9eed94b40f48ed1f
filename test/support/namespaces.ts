// Test hosts: network namespaces on a bridge that has a namespace of its own. Needs root.
import { execFileSync } from "node:child_process";
import process from "node:process";
import { onTestFinished } from "vitest";

let networks = 0;

export const ip = (line) => execFileSync("ip", line.split(" "));

export function namespace(name) {
  ip(`netns add ${name}`);
  onTestFinished(() => void ip(`netns delete ${name}`));
  ip(`-n ${name} link set lo up`);
  const wrapper = ["ip", "netns", "exec", name];
  const nft = (rules) =>
    execFileSync("ip", [...wrapper.slice(1), "nft", "-f", "-"], { input: rules });
  return { name, wrapper, nft };
}

export function makeHosts(count) {
  const prefix = `skein${process.pid}n${networks++}`;
  const hub = namespace(`${prefix}hub`).name;
  ip(`-n ${hub} link add bridge0 type bridge`);
  ip(`-n ${hub} link set bridge0 up`);
  return Array.from({ length: count }, (_, at) => {
    const host = namespace(`${prefix}h${at}`);
    const address = `10.99.0.${at + 1}`;
    ip(`-n ${hub} link add port${at} type veth peer name eth0 netns ${host.name}`);
    ip(`-n ${hub} link set port${at} master bridge0 up`);
    ip(`-n ${host.name} address add ${address}/24 dev eth0`);
    ip(`-n ${host.name} link set eth0 up`);
    host.nft("table inet faults { chain input { type filter hook input priority 0; }; }");
    return {
      ...host,
      address,
      /** Drops, without a word, all that comes from these hosts. */
      deafenTo: (others) =>
        host.nft(
          `add rule inet faults input ip saddr { ${others.map((other) => other.address)} } drop`,
        ),
      heal: () => host.nft("flush chain inet faults input"),
    };
  });
}

export function separate(side, otherSide) {
  for (const host of side) host.deafenTo(otherSide);
  for (const host of otherSide) host.deafenTo(side);
}

/** A host that reaches the others through `router`, and that they cannot reach. */
export function behindNat(router) {
  const host = namespace(`${router.name}in`);
  ip(`-n ${router.name} link add lan type veth peer name eth0 netns ${host.name}`);
  for (
    const [{ name }, device, address] of [[router, "lan", "192.168.7.1"], [
      host,
      "eth0",
      "192.168.7.2",
    ]]
  ) {
    ip(`-n ${name} address add ${address}/24 dev ${device}`);
    ip(`-n ${name} link set ${device} up`);
  }
  ip(`-n ${host.name} route add default via 192.168.7.1`);
  execFileSync("ip", [
    ...router.wrapper.slice(1),
    "sh",
    "-c",
    "echo 1 > /proc/sys/net/ipv4/ip_forward",
  ]);
  router.nft(
    'table ip nat { chain out { type nat hook postrouting priority 100; oifname "eth0" masquerade; }; }',
  );
  return { ...host, address: "192.168.7.2" };
}
