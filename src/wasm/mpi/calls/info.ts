/** Info objects. They keep their hints, and Skein acts on none. */
import type { Binding, Calls } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { checkCount, MpiError } from "../errors.ts";
import { add, find, findOwn } from "../handles.ts";

/** For a call that takes hints. */
export function checkInfo({ state }: Binding, handle: number): void {
  if (handle !== MPI.INFO_NULL) find(state.infos, handle);
}

function keyAt({ memory }: Binding, pointer: number): string {
  const key = memory.text(pointer);
  if (key.length > 0 && key.length < MPI.MAX_INFO_KEY) return key;
  throw new MpiError(ERR.INFO_KEY, `the key has ${key.length} characters`);
}

/** Looks a key up, and sets the flag to say whether it is there. */
function lookUp(mpi: Binding, info: number, key: number, flag: number): string | undefined {
  const value = find(mpi.state.infos, info).get(keyAt(mpi, key));
  mpi.memory.setInt(flag, value !== undefined);
  return value;
}

const lengthOf = (text: string): number => new TextEncoder().encode(text).length;

export const INFO: Calls = {
  Info_create: ({ state, memory }, result) => memory.setInt(result, add(state.infos, new Map())),

  Info_dup: ({ state, memory }, info, result) =>
    memory.setInt(result, add(state.infos, new Map(find(state.infos, info)))),

  Info_free({ state, memory }, pointer) {
    findOwn(state.infos, memory.int(pointer));
    state.infos.items.delete(memory.int(pointer));
    memory.setInt(pointer, MPI.INFO_NULL);
  },

  Info_set(mpi, info, key, pointer) {
    const value = mpi.memory.text(pointer);
    if (value.length >= MPI.MAX_INFO_VAL) {
      throw new MpiError(ERR.INFO_VALUE, `the value has ${value.length} characters`);
    }
    find(mpi.state.infos, info).set(keyAt(mpi, key), value);
  },

  Info_delete(mpi, info, key) {
    if (find(mpi.state.infos, info).delete(keyAt(mpi, key))) return;
    throw new MpiError(ERR.INFO_NOKEY, `there is no key ${JSON.stringify(keyAt(mpi, key))}`);
  },

  Info_get(mpi, info, key, length, result, flag) {
    const value = lookUp(mpi, info, key, flag);
    if (value !== undefined) mpi.memory.setText(result, value, checkCount(length) + 1);
  },

  Info_get_string(mpi, info, key, length, result, flag) {
    const value = lookUp(mpi, info, key, flag);
    if (value === undefined) return;
    const room = checkCount(mpi.memory.int(length));
    if (room > 0) mpi.memory.setText(result, value, room);
    mpi.memory.setInt(length, lengthOf(value) + 1);
  },

  Info_get_valuelen(mpi, info, key, length, flag) {
    const value = lookUp(mpi, info, key, flag);
    if (value !== undefined) mpi.memory.setInt(length, lengthOf(value));
  },

  Info_get_nkeys: ({ state, memory }, info, result) =>
    memory.setInt(result, find(state.infos, info).size),

  Info_get_nthkey({ state, memory }, info, index, result) {
    const key = [...find(state.infos, info).keys()][index];
    if (key === undefined) throw new MpiError(ERR.ARG, `there is no key number ${index}`);
    memory.setText(result, key, MPI.MAX_INFO_KEY);
  },

  Comm_set_info(mpi, comm, info) {
    mpi.comm(comm);
    checkInfo(mpi, info);
  },

  // It lists the hints that are in use.
  Comm_get_info(mpi, comm, result) {
    mpi.comm(comm);
    mpi.memory.setInt(result, add(mpi.state.infos, new Map()));
  },
};
