// Damages the packets of a simulated job, and gives them to a node and its rank.
import { simulate } from "skein-mpi/sim";
import { Actor } from "../../src/actors/actor.ts";
import { NodeCore } from "../../src/runtime/node/core.ts";
import { decodePacket, encodePacket, PACKET_HEADER_BYTES } from "../../src/transport/link.ts";
import { RecordSplitter } from "../../src/transport/libp2p/records.ts";
import {
  controlFrame,
  decodeControl,
  decodeFrames,
  encodeFrame,
  Kind,
} from "../../src/wire/frame.ts";
import { actorId } from "../../src/wire/ids.ts";
import { damageBytes, damageValue, pick } from "./mutate.ts";

async function program(world, { crash }) {
  await world.allgather({ rank: world.rank });
  await Promise.all([world.ssend("x", { dest: (world.rank + 1) % 4 }), world.recv()]);
  await world.agree(1);
  if (world.rank === 3) await crash();
  world.revoke();
  await (await world.shrink()).agree(1);
}

/** All that node 1 takes from its rank and from the wire, in order. */
async function record() {
  const inputs = [];
  const { fromWire, fromActor } = NodeCore.prototype;
  NodeCore.prototype.fromWire = function (via, packet) {
    if (this.id === 1) inputs.push({ via, packet: packet.slice() });
    fromWire.call(this, via, packet);
  };
  NodeCore.prototype.fromActor = function (frame) {
    if (this.id === 1) inputs.push({ frame: { ...frame, body: frame.body.slice() } });
    fromActor.call(this, frame);
  };
  await simulate(program, { ranks: 4, nodes: 4, quiet: true });
  Object.assign(NodeCore.prototype, { fromWire, fromActor });
  return inputs;
}

function damageFrame(random, frame) {
  if (frame.kind === Kind.Control && random() < 0.8) {
    return controlFrame(frame.src, frame.dst, damageValue(random, decodeControl(frame)));
  }
  if (random() < 0.5) return { ...frame, body: damageBytes(random, frame.body) };
  const field = pick(random, ["kind", "format", "context", "tag", "id", "size", "stamp", "note"]);
  return { ...frame, [field]: pick(random, [0, 1, 2, 6, 7, 8, 9, -1, 2 ** 31, 2 ** 52, NaN]) };
}

function damagePacket(random, packet) {
  const frames = decodeFrames(packet.subarray(PACKET_HEADER_BYTES));
  if (frames.length === 0 || random() < 0.3) return damageBytes(random, packet);
  const victim = pick(random, frames);
  const damaged = frames.map((frame) => frame === victim ? damageFrame(random, frame) : frame);
  return encodePacket(decodePacket(packet), damaged.map(encodeFrame));
}

const inputs = await record();
const packets = inputs.filter(({ packet }) => packet);
const nothing = () => {};

export function fuzzPackets(random) {
  const endpoint = { send: () => true, drain: nothing, forget: nothing };
  const actor = new Actor(actorId(1, 1), endpoint, 2 ** 20);
  const io = new Proxy({ deliver: (frame) => actor.receive(frame) }, {
    get: (own, name) => own[name] ?? nothing,
  });
  const settings = {
    id: 1,
    nodes: [0, 1, 2, 3],
    timeoutMs: 10_000,
    partitions: "quorum",
    program: 0,
  };
  const node = new NodeCore(settings, io);
  node.addActor(actor.id);
  node.start();
  for (const other of [0, 2, 3]) node.opened(other);
  const victim = pick(random, packets);
  for (const input of inputs) {
    const { frame, via, packet } = input;
    if (frame) node.fromActor(frame);
    else {
      const splitter = new RecordSplitter((record) => node.fromWire(via, record));
      splitter.push(input === victim ? damagePacket(random, packet) : packet);
    }
    node.catchUp();
    node.flush();
  }
  node.tick(0);
}
