/*
 * Heat spreads over a plate whose top edge is hot. Each rank has a strip of rows, and swaps its
 * first and last with its neighbours at every step. Nothing here is special to Skein.
 *
 *   skein cc -O2 heat.c -o heat
 *   skein run -n 4 ./heat [SIZE [STEPS]]
 */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

static void swap_rows(double *cells, int rows, int size, int above, int below) {
  MPI_Sendrecv(cells + size, size, MPI_DOUBLE, above, 0, cells + (rows + 1) * size, size,
               MPI_DOUBLE, below, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  MPI_Sendrecv(cells + rows * size, size, MPI_DOUBLE, below, 1, cells, size, MPI_DOUBLE, above, 1,
               MPI_COMM_WORLD, MPI_STATUS_IGNORE);
}

static void relax(const double *restrict old, double *restrict new, int rows, int size) {
  for (int y = 1; y <= rows; y++) {
    for (int at = y * size + 1; at < (y + 1) * size - 1; at++) {
      new[at] = (old[at - size] + old[at + size] + old[at - 1] + old[at + 1]) / 4;
    }
  }
}

int main(int argc, char **argv) {
  int rank, ranks;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  int size = argc > 1 ? atoi(argv[1]) : 200;
  int steps = argc > 2 ? atoi(argv[2]) : 1000;
  int rows = size * (rank + 1) / ranks - size * rank / ranks;
  int above = rank > 0 ? rank - 1 : MPI_PROC_NULL;
  int below = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;

  /* A strip has one more row at each end, for the neighbours' rows or the plate's edges. */
  double *cells = calloc((rows + 2) * size, sizeof(double));
  double *next = calloc((rows + 2) * size, sizeof(double));
  for (int x = 0; x < size && rank == 0; x++) cells[x] = next[x] = 100;

  double start = MPI_Wtime();
  for (int step = 0; step < steps; step++) {
    swap_rows(cells, rows, size, above, below);
    relax(cells, next, rows, size);
    double *spare = cells;
    cells = next;
    next = spare;
  }

  double own = 0, total;
  for (int at = size; at < (rows + 1) * size; at++) own += cells[at];
  MPI_Reduce(&own, &total, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
  if (rank == 0) {
    printf("After %d steps the mean is %.6f\n", steps, total / size / size);
    fprintf(stderr, "%d ranks took %.3f s\n", ranks, MPI_Wtime() - start);
  }
  MPI_Finalize();
  return 0;
}
