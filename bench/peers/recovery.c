/* Open MPI's side of ../recovery.ts. It needs Open MPI 5, for ULFM. */
#include <mpi.h>
#include <mpi-ext.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_REALTIME, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

int main(int argc, char **argv) {
  int rank;
  double one = 1, sum, slowest;
  MPI_Comm world = MPI_COMM_WORLD, shrunk;
  MPI_Init(&argc, &argv);
  MPI_Comm_set_errhandler(world, MPI_ERRORS_RETURN);
  MPI_Comm_rank(world, &rank);
  for (int round = 0; round < 200; round++)
    MPI_Allreduce(&one, &sum, 1, MPI_DOUBLE, MPI_SUM, world);
  double death_ms = now_ms() + 200;
  MPI_Bcast(&death_ms, 1, MPI_DOUBLE, 0, world);
  if (rank == 3) {
    usleep((death_ms - now_ms() - 3) * 1000);
    while (now_ms() < death_ms) continue;
    raise(SIGKILL);
  }
  if (MPI_Barrier(world) != MPI_SUCCESS) MPIX_Comm_revoke(world);
  MPIX_Comm_shrink(world, &shrunk);
  MPI_Allreduce(&one, &sum, 1, MPI_DOUBLE, MPI_SUM, shrunk);
  double own = now_ms() - death_ms;
  MPI_Allreduce(&own, &slowest, 1, MPI_DOUBLE, MPI_MAX, shrunk);
  if (rank == 0) printf("{\"recovery\": %f}\n", slowest);
  fflush(stdout);
  MPI_Finalize();
}
