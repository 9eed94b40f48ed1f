/* ../messages.ts in C, for Open MPI and for `skein cc`. */
#include <mpi.h>
#include <stdio.h>
#include <string.h>

#define WORLD MPI_COMM_WORLD
#define BURST 1000
static int rank;
static double data[1 << 17], result[1 << 17];

static void ping_pong(int bytes) {
  if (rank == 0) MPI_Send(data, bytes, MPI_BYTE, 1, 0, WORLD);
  MPI_Recv(data, bytes, MPI_BYTE, 1 - rank, 0, WORLD, MPI_STATUS_IGNORE);
  if (rank == 1) MPI_Send(data, bytes, MPI_BYTE, 0, 0, WORLD);
}

static void burst(int bytes) {
  for (int at = 1; at < BURST; at++) {
    if (rank == 0) MPI_Send(data, bytes, MPI_BYTE, 1, 0, WORLD);
    else MPI_Recv(data, bytes, MPI_BYTE, 0, 0, WORLD, MPI_STATUS_IGNORE);
  }
  ping_pong(bytes);
}

static void sum(int length) { MPI_Allreduce(data, result, length, MPI_DOUBLE, MPI_SUM, WORLD); }

/* Microseconds a round, after the same warm-up as in ../timing.ts. */
static double timed(void (*round)(int), int size) {
  double spent = 0;
  for (int count = 4;;) {
    MPI_Barrier(WORLD);
    double seconds = -MPI_Wtime();
    for (int at = 0; at < count; at++) round(size);
    seconds += MPI_Wtime();
    MPI_Bcast(&seconds, 1, MPI_DOUBLE, 0, WORLD);
    if (spent > 2 && seconds > 0.2) return 1e6 * seconds / count;
    spent += seconds;
    if (seconds < 0.25) count *= 2;
  }
}

int main(int argc, char **argv) {
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(WORLD, &rank);
  memset(data, 0, sizeof data);
  for (int at = 1; at < argc; at++) {
    const char *name = argv[at];
    double figure = !strcmp(name, "latency")     ? timed(ping_pong, 8) / 2
                    : !strcmp(name, "bandwidth") ? 2 * sizeof data / timed(ping_pong, sizeof data)
                    : !strcmp(name, "rate")      ? 1e6 * BURST / timed(burst, 8)
                    : !strcmp(name, "allreduceLarge") ? timed(sum, 1 << 17)
                                                      : timed(sum, 1);
    if (rank == 0) printf("%s\"%s\": %f", at == 1 ? "{" : ", ", name, figure);
  }
  if (rank == 0) puts("}");
  MPI_Finalize();
}
