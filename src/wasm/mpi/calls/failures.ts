/** ULFM: the calls of mpi-ext.h. */
import { ProcFailedError } from "../../../wire/errors.ts";
import { awaited, type Binding, type Calls } from "../binding.ts";
import { checkCount } from "../errors.ts";
import { requestFor, setRequest } from "../requests.ts";
import type { Comm, Group } from "../state.ts";
import { derive, deriveLater } from "./communicators.ts";

/** The flag is agreed on even if the call raises for a death. */
function agree({ memory }: Binding, { link }: Comm, flag: number): Promise<void> {
  return link.agree(memory.int(flag)).then((agreed) => memory.setInt(flag, agreed), (error) => {
    if (error instanceof ProcFailedError) memory.setInt(flag, Number(error.flag));
    throw error;
  });
}

function failedOf({ link, group, remote = group }: Comm): Group {
  return link.getFailed().map((rank) => remote[rank]);
}

export const FAILURES: Calls = {
  Comm_revoke: (mpi, comm) => mpi.comm(comm).link.revoke(),

  *Comm_is_revoked(mpi, handle, flag) {
    const { link } = mpi.comm(handle);
    if (!link.isRevoked) yield mpi.host.pause();
    mpi.memory.setInt(flag, link.isRevoked);
  },

  Comm_shrink(mpi, handle, result) {
    const comm = mpi.comm(handle);
    return derive(mpi, comm, result, () => comm.link.shrink());
  },

  Comm_ishrink(mpi, handle, result, request) {
    const comm = mpi.comm(handle);
    deriveLater(mpi, comm, [result, request], () => comm.link.shrink());
  },

  Comm_agree: (mpi, comm, flag) => awaited(agree(mpi, mpi.comm(comm), flag)),

  Comm_iagree(mpi, handle, flag, request) {
    const comm = mpi.comm(handle);
    mpi.checkResult(request);
    setRequest(mpi, request, requestFor(mpi, comm, agree(mpi, comm, flag)));
  },

  // A program may call these in a loop until a death shows, so they let notices in.
  *Comm_get_failed(mpi, handle, result) {
    const comm = mpi.comm(handle);
    yield mpi.host.pause();
    mpi.setGroup(result, failedOf(comm));
  },

  *Comm_ack_failed(mpi, handle, count, result) {
    const { link } = mpi.comm(handle);
    yield mpi.host.pause();
    mpi.memory.setInt(result, link.ackFailed(checkCount(count)));
  },

  *Comm_failure_ack(mpi, handle) {
    const { link } = mpi.comm(handle);
    yield mpi.host.pause();
    link.ackFailed();
  },

  Comm_failure_get_acked(mpi, handle, result) {
    const comm = mpi.comm(handle);
    mpi.setGroup(result, failedOf(comm).slice(0, comm.link.ackFailed(0)));
  },
};
