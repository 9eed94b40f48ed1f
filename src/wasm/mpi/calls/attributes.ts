/** The attributes and the names of communicators and datatypes. */
import { MAX_TAG } from "../../../wire/limits.ts";
import type { Binding, Calls, Reply, Steps } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { MpiError } from "../errors.ts";
import { add, find } from "../handles.ts";
import type { Keyval, Named } from "../state.ts";

/** `MPI_COMM_DUP_FN` and `MPI_TYPE_DUP_FN`. No function has this pointer: see `skein cc`. */
const DUP_FUNCTION = 1;

/** The attributes that every communicator has. */
const PREDEFINED = new Map<number, (mpi: Binding) => number>([
  [MPI.TAG_UB, () => MAX_TAG],
  [MPI.IO, () => MPI.ANY_SOURCE],
  [MPI.HOST, () => MPI.PROC_NULL],
  [MPI.WTIME_IS_GLOBAL, () => 0],
  [MPI.APPNUM, () => 0],
  [MPI.LASTUSEDCODE, ({ state }) => MPI.ERR_LASTCODE + state.addedErrors.size],
  [MPI.UNIVERSE_SIZE, ({ world }) => world.size],
  [MPI.FT, () => 1],
]);

/** The attributes of a duplicate, as the copy functions decide. */
export function* copyAttributes({ handle, attributes }: Named): Steps<Named["attributes"]> {
  const copies: Named["attributes"] = new Map();
  for (const [keyval, value] of [...attributes]) {
    const { copy: pointer, extra } = keyval;
    if (pointer === DUP_FUNCTION) copies.set(keyval, value);
    else if (pointer !== 0) {
      const reply =
        (yield { kind: "copy", pointer, args: [handle, keyval.handle, extra, value] }) as Reply;
      if (reply.code !== 0) throw new MpiError(reply.code, "an attribute's copy function failed");
      if (reply.flag !== 0) copies.set(keyval, reply.value);
    }
  }
  return copies;
}

/** Deletes all attributes, the latest first. */
export function* deleteAttributes(holder: Named): Steps {
  for (const keyval of [...holder.attributes.keys()].reverse()) {
    yield* deleteAttribute(holder, keyval);
  }
}

function* deleteAttribute({ handle, attributes }: Named, keyval: Keyval): Steps {
  const { destroy: pointer, extra } = keyval;
  const value = attributes.get(keyval);
  if (value !== undefined && pointer !== 0) {
    const reply =
      (yield { kind: "destroy", pointer, args: [handle, keyval.handle, value, extra] }) as Reply;
    if (reply.code !== 0) throw new MpiError(reply.code, "an attribute's delete function failed");
  }
  attributes.delete(keyval);
}

/** The program is given a pointer to the value of a predefined attribute. */
function predefinedValue(mpi: Binding, keyval: number): number {
  const { state, instance, memory } = mpi;
  state.attributeValues ||= instance.allocate(4 * PREDEFINED.size);
  const pointer = state.attributeValues + 4 * [...PREDEFINED.keys()].indexOf(keyval);
  memory.setInt(pointer, PREDEFINED.get(keyval)!(mpi));
  return pointer;
}

function callsFor(prefix: "Comm" | "Type", holder: Keyval["holder"]): Calls {
  const holderOf = (mpi: Binding, handle: number): Named =>
    holder === "comms" ? mpi.comm(handle) : find(mpi.state.types, handle);
  const keyvalOf = ({ state }: Binding, handle: number): Keyval => {
    const keyval = find(state.keyvals, handle);
    if (keyval.holder === holder) return keyval;
    throw new MpiError(ERR.KEYVAL, "the key was made for another kind of object");
  };
  const calls: Calls = {
    create_keyval({ state, memory, instance }, copy, destroy, result, extra) {
      const isValid = (copy === 0 || copy === DUP_FUNCTION || instance.functionAt(copy)) &&
        (destroy === 0 || instance.functionAt(destroy));
      if (!isValid) throw new MpiError(ERR.ARG, "a pointer to a function is invalid");
      const keyval = { handle: 0, holder, copy, destroy, extra };
      keyval.handle = add(state.keyvals, keyval);
      memory.setInt(result, keyval.handle);
    },

    // The key stays in its table, since attributes that have it may still be read and deleted.
    free_keyval(mpi, pointer) {
      keyvalOf(mpi, mpi.memory.int(pointer));
      mpi.memory.setInt(pointer, MPI.KEYVAL_INVALID);
    },

    *set_attr(mpi, handle, key, value) {
      const named = holderOf(mpi, handle);
      const keyval = keyvalOf(mpi, key);
      yield* deleteAttribute(named, keyval);
      named.attributes.set(keyval, value);
    },

    get_attr(mpi, handle, key, result, flag) {
      const { attributes } = holderOf(mpi, handle);
      const value = holder === "comms" && PREDEFINED.has(key)
        ? predefinedValue(mpi, key)
        : attributes.get(keyvalOf(mpi, key));
      mpi.memory.setInt(flag, value !== undefined);
      if (value !== undefined) mpi.memory.setInt(result, value);
    },

    delete_attr: (mpi, handle, key) => deleteAttribute(holderOf(mpi, handle), keyvalOf(mpi, key)),

    set_name(mpi, handle, name) {
      holderOf(mpi, handle).name = mpi.memory.text(name).trimEnd();
    },

    get_name(mpi, handle, result, length) {
      const { name } = holderOf(mpi, handle);
      mpi.memory.setInt(length, mpi.memory.setText(result, name, MPI.MAX_OBJECT_NAME));
    },
  };
  return Object.fromEntries(
    Object.entries(calls).map(([name, call]) => [`${prefix}_${name}`, call]),
  );
}

export const ATTRIBUTES: Calls = { ...callsFor("Comm", "comms"), ...callsFor("Type", "types") };
