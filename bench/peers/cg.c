// NAS CG class A, as examples/cg.ts does it: each rank has a block of rows, and the whole vector is
// gathered before every product. Prints the time of the 15 rounds, if zeta is right. An argument
// asks for more rounds, which leave zeta as it is.
#include <math.h>
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { N = 14000, K = 11, SPAN = 16384, STEPS = 25 };
static const double SHIFT = 20, ZETA = 17.130235054029;

typedef struct {
  int length;
  int *columns;
  double *values;
} Row;

static int rows, *starts, *columns;
static double *values;

static double draw(void) {
  static uint64_t seed = 314159265;
  seed = seed * 1220703125 & ((1ULL << 46) - 1);
  return ldexp(seed, -46);
}

static int find(const int *list, int length, int item) {
  int at = 0;
  while (at < length && list[at] != item) at++;
  return at;
}

static void add(Row *row, int column, double value) {
  int at = find(row->columns, row->length, column);
  if (at == row->length) {
    row->length++;
    row->columns = realloc(row->columns, row->length * sizeof(int));
    row->values = realloc(row->values, row->length * sizeof(double));
    row->columns[at] = column;
    row->values[at] = 0;
  }
  row->values[at] += value;
}

static void make_rows(int from) {
  Row *own = calloc(rows, sizeof(Row));
  for (int row = 0; row < rows; row++) add(&own[row], from + row, 0.1 - SHIFT);
  draw();
  for (int i = 0; i < N; i++) {
    int places[K + 1], count = 0;
    double entries[K + 1];
    while (count < K) {
      double value = draw();
      int at = SPAN * draw();
      if (at >= N || find(places, count, at) < count) continue;
      places[count] = at;
      entries[count++] = value;
    }
    int diagonal = find(places, count, i);
    if (diagonal == count) places[count++] = i;
    entries[diagonal] = 0.5;
    double scale = pow(0.1, (double)i / N);
    for (int a = 0; a < count; a++) {
      int row = places[a] - from;
      if (row < 0 || row >= rows) continue;
      for (int b = 0; b < count; b++) add(&own[row], places[b], scale * entries[a] * entries[b]);
    }
  }
  starts = calloc(rows + 1, sizeof(int));
  for (int row = 0; row < rows; row++) starts[row + 1] = starts[row] + own[row].length;
  columns = malloc(starts[rows] * sizeof(int));
  values = malloc(starts[rows] * sizeof(double));
  for (int row = 0; row < rows; row++) {
    memcpy(columns + starts[row], own[row].columns, own[row].length * sizeof(int));
    memcpy(values + starts[row], own[row].values, own[row].length * sizeof(double));
    free(own[row].columns);
    free(own[row].values);
  }
  free(own);
}

static void multiply(const double *vector, double *into) {
  for (int row = 0; row < rows; row++) {
    double sum = 0;
    for (int at = starts[row]; at < starts[row + 1]; at++) sum += values[at] * vector[columns[at]];
    into[row] = sum;
  }
}

static double dot(const double *a, const double *b) {
  double sum = 0;
  for (int at = 0; at < rows; at++) sum += a[at] * b[at];
  MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  return sum;
}

int main(int argc, char **argv) {
  static double x[N], z[N], q[N], r[N], whole[N];
  int rank, size;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  int rounds = argc > 1 ? atoi(argv[1]) : 15;
  int counts[size], offsets[size];
  for (int at = 0; at < size; at++) {
    offsets[at] = N * at / size;
    counts[at] = N * (at + 1) / size - offsets[at];
  }
  rows = counts[rank];
  make_rows(offsets[rank]);
  double *p = whole + offsets[rank], zeta = 0;
  double start = 0;

  /* As NASA specifies, one round is run before the clock starts. */
  for (int round = -1; round < rounds; round++) {
    if (round <= 0) {
      for (int at = 0; at < rows; at++) x[at] = 1;
      MPI_Barrier(MPI_COMM_WORLD);
      start = MPI_Wtime();
    }
    for (int at = 0; at < rows; at++) {
      z[at] = 0;
      r[at] = p[at] = x[at];
    }
    double rho = dot(r, r);
    for (int step = 0; step < STEPS; step++) {
      MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_DOUBLE, whole, counts, offsets, MPI_DOUBLE,
                     MPI_COMM_WORLD);
      multiply(whole, q);
      double alpha = rho / dot(p, q), previous = rho;
      for (int at = 0; at < rows; at++) {
        z[at] += alpha * p[at];
        r[at] -= alpha * q[at];
      }
      rho = dot(r, r);
      for (int at = 0; at < rows; at++) p[at] = r[at] + rho / previous * p[at];
    }
    zeta = SHIFT + 1 / dot(x, z);
    double norm = sqrt(dot(z, z));
    for (int at = 0; at < rows; at++) x[at] = z[at] / norm;
  }
  double ms = 1000 * (MPI_Wtime() - start);

  int is_right = fabs(zeta / ZETA - 1) <= 1e-10;
  if (rank == 0 && is_right) printf("{\"rounds\":%f,\"zeta\":%.17g}\n", ms, zeta);
  if (rank == 0 && !is_right) fprintf(stderr, "Wrong: zeta is %.17g\n", zeta);
  MPI_Finalize();
  return !is_right;
}
