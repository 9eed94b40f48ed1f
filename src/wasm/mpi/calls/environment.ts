/** The start and the end of MPI, and what a rank can ask about its surroundings. */
import manifest from "../../../../package.json" with { type: "json" };
import type { Communicator } from "../../../mpi/comm/communicator.ts";
import { ProcFailedError } from "../../../wire/errors.ts";
import { Exit } from "../../host.ts";
import type { Binding, Calls } from "../binding.ts";
import { collectively } from "../collective_count.ts";
import { ERR, MPI } from "../constants.ts";
import { MpiError } from "../errors.ts";
import { deleteAttributes } from "./attributes.ts";
import { newComm } from "./communicators.ts";
import { checkInfo } from "./info.ts";

/** Makes the communicators that a program starts with. Messages may come for them before `MPI_Init`. */
export function openPredefined(mpi: Binding): void {
  const { state, world } = mpi;
  const self = world.createGroup(world.group.include([world.rank]), { tag: "self" });
  const fatal = state.handlers.items.get(MPI.ERRORS_ARE_FATAL)!;
  for (const [key, link] of [["COMM_WORLD", world], ["COMM_SELF", self]] as const) {
    const handle = MPI[key];
    state.comms.items.set(handle, newComm(mpi, link, fatal, { handle, name: `MPI_${key}` }));
  }
  state.finalizing = newComm(mpi, world.createGroup(world.group, { tag: "finalize" }), fatal);
}

function initialize({ state }: Binding): void {
  if (state.phase !== "new") throw new MpiError(ERR.OTHER, "MPI can be initialized only once");
  state.phase = "initialized";
}

/** Whether the program is prepared for deaths, so that one need not end it. */
function expectsDeaths({ state, usesUlfm }: Binding): boolean {
  const handler = state.comms.items.get(MPI.COMM_WORLD)?.handler;
  const isFatal = handler === undefined ||
    ("predefined" in handler && handler.predefined !== MPI.ERRORS_RETURN);
  return usesUlfm || state.knowsOfDeath || !isFatal;
}

/**
 * Waits for all ranks that are alive, so that none ends while another may still send to it. It has a
 * communicator of its own, which the program cannot revoke. Where deaths show, it is an agreement.
 */
async function awaitOthers(mpi: Binding): Promise<void> {
  const { comms, finalizing } = mpi.state;
  const all = finalizing!.link as Communicator;
  const met = mpi.gate.isGuarded ? all.barrier() : all.agree(true);
  for (const { link } of comms.items.values()) {
    if ("during" in link) link.during({ action: "called MPI_Finalize" }, met);
  }
  try {
    await met;
  } catch (error) {
    // A program that has not noticed a death may lack that rank's results.
    const isKnown = error instanceof ProcFailedError && !mpi.gate.isGuarded && expectsDeaths(mpi);
    if (!isKnown) throw error;
  }
}

export const ENVIRONMENT: Calls = {
  Init: initialize,

  Init_thread(mpi, _argc, _argv, required, provided) {
    initialize(mpi);
    mpi.state.threadLevel = Math.min(required, MPI.THREAD_FUNNELED);
    mpi.memory.setInt(provided, mpi.state.threadLevel);
  },

  Initialized: ({ state, memory }, flag) => memory.setInt(flag, state.phase !== "new"),
  Finalized: ({ state, memory }, flag) => memory.setInt(flag, state.phase === "finalized"),
  Query_thread: ({ state, memory }, result) => memory.setInt(result, state.threadLevel),
  Is_thread_main: ({ memory }, flag) => memory.setInt(flag, true),

  *Finalize(mpi) {
    yield* deleteAttributes(mpi.comm(MPI.COMM_SELF));
    yield* deleteAttributes(mpi.comm(MPI.COMM_WORLD));
    yield* collectively(mpi, mpi.state.finalizing!, awaitOthers(mpi));
    mpi.state.phase = "finalized";
  },

  Abort(mpi, handle, code) {
    const text = `called MPI_Abort with the code ${code}`;
    // As in ULFM, a program that expects deaths can end one rank in this way.
    const isAlone = mpi.state.comms.items.get(handle)?.group.length === 1 && mpi.world.size > 1;
    if (isAlone && mpi.usesUlfm) throw new Exit({ type: "died", text });
    throw new Exit({ type: "failed", text, status: code === 0 ? 0 : code & 255 || 1 });
  },

  Get_version({ memory }, version, subversion) {
    memory.setInt(version, MPI.VERSION);
    memory.setInt(subversion, MPI.SUBVERSION);
  },

  Get_library_version({ memory }, result, length) {
    const text = `Skein ${manifest.version}`;
    memory.setInt(length, memory.setText(result, text, MPI.MAX_LIBRARY_VERSION_STRING));
  },

  Get_processor_name({ memory, host }, result, length) {
    memory.setInt(length, memory.setText(result, host.hostName, MPI.MAX_PROCESSOR_NAME));
  },

  Alloc_mem(mpi, size, info, result) {
    checkInfo(mpi, info);
    mpi.checkResult(result);
    const pointer = mpi.instance.allocate(size);
    if (pointer === 0) throw new MpiError(ERR.NO_MEM, `there is no room for ${size >>> 0} bytes`);
    mpi.memory.setInt(result, pointer);
  },

  Free_mem: ({ instance }, pointer) => instance.free(pointer),
};
