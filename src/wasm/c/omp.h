/* OpenMP's pragmas are ignored, so its functions tell of a team of one thread. */
#pragma once
#include <time.h>

static __inline int omp_get_thread_num(void) { return 0; }
static __inline int omp_get_num_threads(void) { return 1; }
static __inline int omp_get_max_threads(void) { return 1; }
static __inline int omp_get_num_procs(void) { return 1; }
static __inline int omp_in_parallel(void) { return 0; }
static __inline void omp_set_num_threads(int count) {}
static __inline void omp_set_dynamic(int flag) {}
static __inline double omp_get_wtime(void) { return (double)clock() / CLOCKS_PER_SEC; }
