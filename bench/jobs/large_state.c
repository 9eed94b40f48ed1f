/* large_state MEGABYTES STEPS: each rank rewrites all its memory in every step, and then joins an
 * allreduce. Rank 0 prints by how many milliseconds its two slowest steps were longer than its
 * median one. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static int ascending(const void *a, const void *b) {
  return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

int main(int argc, char **argv) {
  int rank, count = atoi(argv[1]) * 250000, steps = atoi(argv[2]);
  uint32_t *cells = malloc(count * sizeof *cells), sum = 0;
  double *seconds = malloc(steps * sizeof *seconds);
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  for (int at = 0; at < count; at++) cells[at] = at + rank;
  for (int step = 0; step < steps; step++) {
    double start = MPI_Wtime();
    for (int at = 0; at < count; at++)
      cells[at] = (cells[at] ^ cells[at] >> 15) * 2654435761u + sum;
    MPI_Allreduce(&cells[step % count], &sum, 1, MPI_UINT32_T, MPI_SUM, MPI_COMM_WORLD);
    seconds[step] = MPI_Wtime() - start;
  }
  qsort(seconds, steps, sizeof *seconds, ascending);
  double median = seconds[steps / 2];
  if (rank == 0) {
    printf("{\"longest\":%f,\"second\":%f}\n", 1000 * (seconds[steps - 1] - median),
           1000 * (seconds[steps - 2] - median));
  }
  return MPI_Finalize();
}
