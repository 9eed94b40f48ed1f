/** The collectives that move data without changing it. */
import type { Topology } from "../../../collectives/neighbours.ts";
import type { Calls } from "../binding.ts";
import { type Collective, inBothForms, type Starter } from "../collective.ts";
import { type Buffer, pack } from "../datatypes/buffers.ts";
import { neighboursOf } from "./topologies.ts";

/** A way to describe a list of buffers, and how many arguments it takes, the pointer included. */
type Form = [method: "evenParts" | "unevenParts" | "mixedParts", length: number];

const EVEN: Form = ["evenParts", 3];
const UNEVEN: Form = ["unevenParts", 4];
const MIXED: Form = ["mixedParts", 4];

/** The arguments that describe one side of a call. They are read only if that side counts. */
class Side {
  readonly pointer: number;
  private readonly args: [number, number, number];

  /** Takes them from the start of `args`. */
  constructor(private readonly call: Collective, private readonly form: Form, args: number[]) {
    this.args = args.splice(0, form[1]) as [number, number, number];
    this.pointer = this.args[0];
  }

  one(): Buffer {
    return this.parts(1)[0];
  }

  parts(number = this.call.peers): Buffer[] {
    return this.call[this.form[0]](number, ...this.args);
  }
}

/** A starter whose arguments are a sending side, a receiving side, and perhaps a root. */
function twoSided(
  forms: [send: Form, receive: Form],
  begin: (call: Collective, send: Side, receive: Side, root: number) => Promise<unknown>,
): Starter {
  return (call, ...args) => {
    const send = new Side(call, forms[0], args);
    const receive = new Side(call, forms[1], args);
    return begin(call, send, receive, args[0]);
  };
}

function gather(call: Collective, send: Side, receive: Side, given: number): Promise<unknown> {
  const { root, isRoot, hasPart } = call.role(given);
  const parts = isRoot ? receive.parts() : undefined;
  const own = !hasPart
    ? undefined
    : call.isInPlace(send.pointer, isRoot)
    ? parts![root]
    : send.one();
  const data = own && call.dataOf(own);
  call.keep("gather", data, root);
  const coming = call.link.gather(data, { root, into: parts?.map(call.placeFor) });
  return call.after(coming, (came) => call.deliverParts(parts, came));
}

function scatter(call: Collective, send: Side, receive: Side, given: number): Promise<unknown> {
  const { root, isRoot, hasPart } = call.role(given);
  const parts = isRoot ? send.parts().map(call.dataOf) : undefined;
  const own = hasPart && !call.isInPlace(receive.pointer, isRoot) ? receive.one() : undefined;
  call.keep("scatter", parts, root);
  const coming = call.link.scatter(parts, { root, into: call.placeFor(own) });
  return call.after(coming, (data) => call.deliver(own, data));
}

function allgather(call: Collective, send: Side, receive: Side): Promise<unknown> {
  const parts = receive.parts();
  const own = call.isInPlace(send.pointer) ? parts[call.link.rank] : send.one();
  const coming = call.link.allgather(call.dataOf(own), { into: parts.map(call.placeFor) });
  return call.after(coming, (data) => call.deliverParts(parts, data));
}

function alltoall(call: Collective, send: Side, receive: Side): Promise<unknown> {
  const parts = receive.parts();
  const isInPlace = call.overwritesInput = call.isInPlace(send.pointer);
  const outgoing = isInPlace
    ? parts.map((part) => pack(call.memory, part))
    : send.parts().map(call.dataOf);
  const coming = call.link.alltoall(outgoing, { into: parts.map(call.placeFor) });
  return call.after(coming, (data) => call.deliverParts(parts, data));
}

function neighbourAllgather(call: Collective, send: Side, receive: Side): Promise<unknown> {
  const edges = neighboursOf(call.comm);
  return withNeighbours(call, "neighbourAllgather", edges, call.dataOf(send.one()), receive);
}

function neighbourAlltoall(call: Collective, send: Side, receive: Side): Promise<unknown> {
  const edges = neighboursOf(call.comm);
  const outgoing = send.parts(edges.destinations.length).map(call.dataOf);
  return withNeighbours(call, "neighbourAlltoall", edges, outgoing, receive);
}

function withNeighbours(
  call: Collective,
  name: "neighbourAllgather" | "neighbourAlltoall",
  edges: Topology,
  outgoing: unknown,
  receive: Side,
): Promise<unknown> {
  const parts = receive.parts(edges.sources.length);
  const coming = call.link.withNeighbours<Uint8Array>(name, edges, outgoing, {
    into: parts.map(call.placeFor),
  });
  return call.after(coming, (data) => call.deliverParts(parts, data));
}

export const COLLECTIVES: Calls = inBothForms({
  Barrier: ({ link }) => link.barrier(),

  Bcast(call, pointer, count, type, given) {
    const { root, isRoot, hasPart } = call.role(given);
    const buffer = isRoot || hasPart ? call.mpi.buffer(pointer, count, type) : undefined;
    const data = isRoot ? call.dataOf(buffer!) : undefined;
    call.keep("bcast", data, root);
    if (isRoot) return call.link.bcast(data, { root });
    const coming = call.link.bcast<Uint8Array>(undefined, { root, into: call.placeFor(buffer) });
    return call.after(coming, (came) => call.deliver(buffer, came));
  },

  Gather: twoSided([EVEN, EVEN], gather),
  Gatherv: twoSided([EVEN, UNEVEN], gather),
  Scatter: twoSided([EVEN, EVEN], scatter),
  Scatterv: twoSided([UNEVEN, EVEN], scatter),
  Allgather: twoSided([EVEN, EVEN], allgather),
  Allgatherv: twoSided([EVEN, UNEVEN], allgather),
  Alltoall: twoSided([EVEN, EVEN], alltoall),
  Alltoallv: twoSided([UNEVEN, UNEVEN], alltoall),
  Alltoallw: twoSided([MIXED, MIXED], alltoall),
  Neighbor_allgather: twoSided([EVEN, EVEN], neighbourAllgather),
  Neighbor_allgatherv: twoSided([EVEN, UNEVEN], neighbourAllgather),
  Neighbor_alltoall: twoSided([EVEN, EVEN], neighbourAlltoall),
  Neighbor_alltoallv: twoSided([UNEVEN, UNEVEN], neighbourAlltoall),
  Neighbor_alltoallw: twoSided([MIXED, MIXED], neighbourAlltoall),
});
