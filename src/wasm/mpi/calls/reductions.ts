/** The collectives that combine data, and their operators. */
import { fold } from "../../../collectives/bracketing.ts";
import type { Operator } from "../../../collectives/operators.ts";
import type { TypedArray } from "../../../wire/arrays.ts";
import { bytesOf } from "../../../wire/bytes.ts";
import type { Calls } from "../binding.ts";
import { type Collective, inBothForms, type Starter } from "../collective.ts";
import { ERR, MPI } from "../constants.ts";
import { type Buffer, bufferAt, pack, sizeOf, unpack } from "../datatypes/buffers.ts";
import { checkCount, MpiError } from "../errors.ts";
import { add, find, findOwn } from "../handles.ts";
import { asElements, OPERATORS, type Reduction, reductionOf } from "../operators.ts";

/** A collective together with its operator. */
class Reducing {
  readonly operator: Operator<TypedArray>;
  private readonly reduction: Reduction;
  private readonly runsInModule: boolean;

  constructor(private readonly call: Collective, op: number, type: number) {
    this.reduction = reductionOf(call.mpi, op, type);
    this.operator = this.reduction.operator;
    this.runsInModule = typeof this.operator === "function";
    if (this.runsInModule) call.lends = false;
  }

  operand(buffer: Buffer): TypedArray {
    const data = this.call.dataOf(buffer);
    return asElements(data, this.reduction) ?? asElements(data.slice(), this.reduction)!;
  }

  placeFor(buffer: Buffer | undefined): TypedArray | undefined {
    const place = this.call.placeFor(buffer);
    return place && asElements(place, this.reduction);
  }

  /** Puts the result in `buffer` when it comes, if there are both. */
  deliver(buffer: Buffer | undefined, result: Promise<TypedArray | undefined>): Promise<unknown> {
    const { call, call: { mpi } } = this;
    if (this.runsInModule) {
      mpi.operatorsAtWork++;
      result = result.finally(() => mpi.operatorsAtWork--);
    }
    return call.after(result, (data) => call.deliver(buffer, data && bytesOf(data)));
  }
}

/** A reduction in which every rank gives and gets `count` items. */
function everywhere(method: "allreduce" | "scan" | "exscan"): Starter {
  return (call, from, to, count, type, op) => {
    if (method !== "allreduce") call.mpi.intracomm(call.comm.handle);
    const reducing = new Reducing(call, op, type);
    const own = call.mpi.buffer(call.sourceOf(from, to), count, type);
    const getsNothing = method === "exscan" && call.link.rank === 0;
    const result = getsNothing ? undefined : call.mpi.buffer(to, count, type);
    const options = { into: reducing.placeFor(result) };
    const operand = reducing.operand(own);
    if (method !== "allreduce") call.keep(method, operand, undefined, reducing.operator);
    const reduced = call.link[method](operand, reducing.operator, options);
    return reducing.deliver(result, reduced);
  };
}

function reduceScatter(
  call: Collective,
  counts: number[],
  [from, to, type, op]: number[],
): Promise<unknown> {
  const { mpi, link, memory } = call;
  const reducing = new Reducing(call, op, type);
  const shape = mpi.shape(type);
  const source = call.sourceOf(from, to);
  const result = mpi.buffer(to, counts[link.rank], type);
  let total = 0;
  const starts = counts.map((count) => (total += checkCount(count)) - count);
  if (call.comm.remote !== undefined) {
    // The groups may cut the data differently, so each rank gets all of it, and keeps its own part.
    const whole = reducing.operand(mpi.buffer(source, total, type));
    const start = starts[link.rank] * shape.size;
    const own = link.allreduce(whole, reducing.operator)
      .then((all) => bytesOf(all).subarray(start, start + sizeOf(result)));
    return reducing.deliver(result, own);
  }
  const parts = counts.map((count, at) =>
    reducing.operand(bufferAt(memory, source, count, shape, starts[at] * shape.extent))
  );
  const options = { into: reducing.placeFor(result) };
  return reducing.deliver(result, link.reduceScatter(parts, reducing.operator, options));
}

export const REDUCTIONS: Calls = {
  ...inBothForms({
    Allreduce: everywhere("allreduce"),
    Scan: everywhere("scan"),
    Exscan: everywhere("exscan"),

    Reduce(call, from, to, count, type, op, given) {
      const { mpi, link } = call;
      const { root, isRoot, hasPart } = call.role(given);
      if (!isRoot && !hasPart) return link.reduce(undefined, "sum", { root });
      const reducing = new Reducing(call, op, type);
      const result = isRoot ? mpi.buffer(to, count, type) : undefined;
      const source = hasPart ? call.sourceOf(from, to, isRoot) : from;
      const own = hasPart ? reducing.operand(mpi.buffer(source, count, type)) : undefined;
      const options = { root, into: reducing.placeFor(result) };
      call.keep("reduce", own, root, reducing.operator);
      return reducing.deliver(result, link.reduce(own!, reducing.operator, options));
    },

    Reduce_scatter: (call, from, to, counts, type, op) =>
      reduceScatter(call, call.memory.ints(counts, call.link.size), [from, to, type, op]),

    Reduce_scatter_block: (call, from, to, count, type, op) =>
      reduceScatter(call, Array(call.link.size).fill(count), [from, to, type, op]),
  }),

  Reduce_local(mpi, from, to, count, type, op) {
    const reduction = reductionOf(mpi, op, type);
    const buffers = [from, to].map((pointer) => mpi.buffer(pointer, count, type));
    const operands = buffers.map((buffer) => asElements(pack(mpi.memory, buffer), reduction)!);
    unpack(mpi.memory, buffers[1], bytesOf(fold(operands, reduction.operator) as TypedArray));
  },

  Op_create(mpi, pointer, commutes, result) {
    if (mpi.instance.functionAt(pointer)?.length !== 4) {
      throw new MpiError(ERR.ARG, "the operator is not an MPI_User_function");
    }
    mpi.memory.setInt(result, add(mpi.state.ops, { pointer, commutes: commutes !== 0 }));
  },

  Op_free({ state, memory }, pointer) {
    findOwn(state.ops, memory.int(pointer));
    state.ops.items.delete(memory.int(pointer));
    state.frees++;
    memory.setInt(pointer, MPI.OP_NULL);
  },

  Op_commutative({ state, memory }, op, result) {
    memory.setInt(result, OPERATORS.has(op) || find(state.ops, op).commutes);
  },
};
