import type { Communicator } from "skein-mpi";

export default (world: Communicator): Promise<void> => world.barrier();
