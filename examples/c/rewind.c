/*
 * Scrambles a ring of cells by a rule that can be undone, runs the rule backwards, and checks that
 * every cell is as it began. One lost or repeated message would spoil the ring. The program knows
 * nothing of failures.
 *
 *   skein cc -O2 rewind.c -o rewind
 *   skein run -n 4 --nodes 4 --chaos 2s ./rewind [STEPS]
 */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* Each rank has this many, and a copy of its neighbours' nearest at each end. */
#define CELLS 1000000

static int rank, ranks;

static uint32_t first_value(int at) { return (uint32_t)rank * CELLS + at; }

/* Turns the earlier state into the next. With the two swapped, the same rule leads back. */
static void advance(uint32_t *restrict earlier, uint32_t *restrict present) {
  int left = (rank + ranks - 1) % ranks, right = (rank + 1) % ranks;
  MPI_Sendrecv(&present[1], 1, MPI_UINT32_T, left, 0, &present[CELLS + 1], 1, MPI_UINT32_T, right,
               0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  MPI_Sendrecv(&present[CELLS], 1, MPI_UINT32_T, right, 1, &present[0], 1, MPI_UINT32_T, left, 1,
               MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  for (int at = 1; at <= CELLS; at++) {
    uint32_t mixed = (present[at - 1] + 3 * present[at + 1]) * 2654435761u;
    earlier[at] = (mixed ^ mixed >> 15) + present[at] - earlier[at];
  }
}

int main(int argc, char **argv) {
  static uint32_t states[2][CELLS + 2];
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  int steps = argc > 1 ? atoi(argv[1]) : 4000;
  for (int at = 1; at <= CELLS; at++) states[0][at] = states[1][at] = first_value(at);

  for (int step = 0; step < steps; step++) {
    advance(states[step % 2], states[1 - step % 2]);
    if (rank == 0 && (step + 1) % 1000 == 0) printf("forwards to %d\n", step + 1);
  }
  for (int step = steps - 1; step >= 0; step--) {
    advance(states[step % 2], states[1 - step % 2]);
    if (rank == 0 && step % 1000 == 0) printf("back to %d\n", step);
  }

  int own = 0, wrong;
  for (int at = 1; at <= CELLS; at++) {
    own += states[0][at] != first_value(at) || states[1][at] != first_value(at);
  }
  MPI_Allreduce(&own, &wrong, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
  if (rank == 0) printf("%s: %d cells are wrong\n", wrong == 0 ? "Verified" : "Failed", wrong);
  MPI_Finalize();
  return wrong != 0;
}
