/** Error handlers, and the classes, codes and texts of errors. */
import { MAX_HANDLES } from "../../../wire/limits.ts";
import type { Binding, Calls } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { describeClass, MpiError } from "../errors.ts";
import { find } from "../handles.ts";

/** Skein's own codes are their classes. */
function errorOf({ state }: Binding, code: number): { errorClass: number; text: string } {
  const added = state.addedErrors.get(code);
  if (added !== undefined) return added;
  if (code >= 0 && code <= MPI.ERR_LASTCODE) return { errorClass: code, text: describeClass(code) };
  throw new MpiError(ERR.ARG, `there is no error code ${code}`);
}

/** Without a class, the new code is a class itself. */
function addError({ state, memory }: Binding, result: number, errorClass?: number): void {
  const { addedErrors } = state;
  if (addedErrors.size >= MAX_HANDLES) throw new MpiError(ERR.NO_MEM, "there are too many codes");
  const code = MPI.ERR_LASTCODE + addedErrors.size + 1;
  memory.setInt(result, code);
  addedErrors.set(code, { errorClass: errorClass ?? code, text: "" });
}

export const ERROR_HANDLING: Calls = {
  Comm_create_errhandler({ state, memory, instance }, pointer, result) {
    if (instance.functionAt(pointer) === undefined) {
      throw new MpiError(ERR.ARG, "the pointer to the handler is invalid");
    }
    // Handlers are never removed, since a communicator may give a freed one's handle out again.
    // One for each function bounds their number.
    const handle = state.handlers.first + pointer;
    state.handlers.items.set(handle, { pointer });
    memory.setInt(result, handle);
  },

  Comm_set_errhandler(mpi, comm, handler) {
    mpi.comm(comm).handler = find(mpi.state.handlers, handler);
  },

  Comm_get_errhandler(mpi, comm, result) {
    const { handler } = mpi.comm(comm);
    const { first } = mpi.state.handlers;
    mpi.memory.setInt(result, "pointer" in handler ? first + handler.pointer : handler.predefined);
  },

  Errhandler_free({ state, memory }, pointer) {
    find(state.handlers, memory.int(pointer));
    memory.setInt(pointer, MPI.ERRHANDLER_NULL);
  },

  *Comm_call_errhandler(mpi, handle, code) {
    const { handler } = mpi.comm(handle);
    if ("pointer" in handler) {
      yield { kind: "handler", pointer: handler.pointer, args: [handle, code] };
    } else if (handler.predefined !== MPI.ERRORS_RETURN) {
      throw new MpiError(code, "the program raised it");
    }
  },

  Error_class: (mpi, code, result) => mpi.memory.setInt(result, errorOf(mpi, code).errorClass),

  Error_string(mpi, code, result, length) {
    const { text } = errorOf(mpi, code);
    mpi.memory.setInt(length, mpi.memory.setText(result, text, MPI.MAX_ERROR_STRING));
  },

  Add_error_class: (mpi, result) => addError(mpi, result),
  Add_error_code: (mpi, code, result) => addError(mpi, result, errorOf(mpi, code).errorClass),

  Add_error_string({ state, memory }, code, text) {
    const added = state.addedErrors.get(code);
    if (added === undefined) throw new MpiError(ERR.ARG, `the program has not added code ${code}`);
    added.text = memory.text(text);
  },
};
