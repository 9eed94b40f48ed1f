import { expect, test } from "vitest";
import {
  describeAddress,
  forNthNode,
  isLoopback,
  isRelayed,
  isWebSocket,
  relayOf,
  splitMultiaddr,
  withoutIdentity,
  withPort,
} from "../../src/transport/address.ts";

const ID = "12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN";
const RELAYED = `/dns/relay.example/tcp/4001/p2p/${ID}/p2p-circuit/p2p/${ID}`;

test("a relayed address names its relay, and keeps its peer ids", () => {
  expect(relayOf(RELAYED)).toBe("/dns/relay.example/tcp/4001");
  expect(withoutIdentity(RELAYED)).toBe(RELAYED);
});

test("a direct address has no relay, and loses its peer id", () => {
  const address = `/ip4/10.0.0.5/tcp/1/ws/p2p/${ID}`;
  expect(relayOf(address)).toBeUndefined();
  expect(isWebSocket(address)).toBe(true);
  expect(withPort(withoutIdentity(address), 0)).toBe("/ip4/10.0.0.5/tcp/0/ws");
});

test.each([
  ["/ip4/127.0.1.1/tcp/1", true],
  ["/ip6/::1/tcp/1", true],
  ["/ip4/10.127.0.1/tcp/1", false],
  ["/dns/127.example/tcp/1", false],
])("%s is loopback: %s", (address, expected) => expect(isLoopback(address)).toBe(expected));

test("an IPv6 address is split, and is shown in brackets", () => {
  expect(splitMultiaddr("/ip6/::1/tcp/80")).toEqual({ host: "::1", port: 80 });
  expect(describeAddress("/ip6/::1/tcp/80")).toBe("[::1]:80");
});

test("an invalid address throws nothing, so that listening on it can report it", () => {
  const { listen } = forNthNode({ listen: "/ip4/10.0.0.5/tcp/65535" }, 1);
  expect(describeAddress(listen)).toBe("/ip4/10.0.0.5/tcp/65536");
  expect([isRelayed("?"), isWebSocket("?"), isLoopback("?")]).toEqual([false, false, false]);
});
