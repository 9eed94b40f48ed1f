/* A Monte Carlo loop of a minute, with one reduction at its end and no call that can wait before
 * that. It notes the time after each round, so that a rollback leaves a gap in what it prints. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

#define ROUND 10000000
#define MOST_ROUNDS 100000
/* A round that took longer has been interrupted, and does not count towards the minute. */
#define LONGEST_ROUND_MS 300

static double now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int main(int argc, char **argv) {
  static double times[MOST_ROUNDS];
  uint64_t state = 88172645463325252u;
  long long hits = 0, total;
  int rank, rounds = 0;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  times[0] = now_ms();
  for (double worked_ms = 0; worked_ms < 60000 && rounds + 1 < MOST_ROUNDS; rounds++) {
    for (int at = 0; at < ROUND; at++) {
      state ^= state << 13;
      state ^= state >> 7;
      state ^= state << 17;
      hits += state >> 63;
    }
    double round_ms = (times[rounds + 1] = now_ms()) - times[rounds];
    if (round_ms < LONGEST_ROUND_MS) worked_ms += round_ms;
  }
  MPI_Reduce(&hits, &total, 1, MPI_LONG_LONG, MPI_SUM, 0, MPI_COMM_WORLD);
  for (int at = 0; at <= rounds && rank == 0; at++) printf("at %.0f\n", times[at]);
  return MPI_Finalize();
}
