/*
 * Integrates 4 / (1 + x²) in rounds, and goes on when ranks die: the survivors agree whether a
 * round has worked, and otherwise shrink their communicator and repeat it.
 *
 *   skein cc -O2 survivors.c -o survivors
 *   skein run -n 4 ./survivors 2          rank 2 kills itself half way
 *   skein sim --explore --compare ./survivors
 */
#include <mpi.h>

#include <mpi-ext.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROUNDS = 4, POINTS = 100000 };

static double share_of(int round, MPI_Comm comm) {
  int rank, ranks;
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  double sum = 0;
  for (int point = rank; point < POINTS; point += ranks) {
    double x = (round + (point + 0.5) / POINTS) / ROUNDS;
    sum += 4 / (1 + x * x);
  }
  return sum / POINTS / ROUNDS;
}

int main(int argc, char **argv) {
  int rank;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
  int victim = argc > 1 ? atoi(argv[1]) : -1;

  MPI_Comm comm = MPI_COMM_WORLD;
  double pi = 0;
  for (int round = 0; round < ROUNDS;) {
    if (rank == victim && round == ROUNDS / 2) raise(SIGKILL);
    double own = share_of(round, comm), sum;
    int worked = MPI_Allreduce(&own, &sum, 1, MPI_DOUBLE, MPI_SUM, comm) == MPI_SUCCESS;
    /* The sum may have reached some ranks and not others. A revoke frees those that still wait. */
    if (!worked) MPIX_Comm_revoke(comm);
    if (MPIX_Comm_agree(comm, &worked) == MPI_SUCCESS && worked) {
      pi += sum;
      round++;
    } else {
      MPIX_Comm_shrink(comm, &comm);
    }
  }

  printf("pi is %.10f\n", pi);
  MPI_Finalize();
  return 0;
}
