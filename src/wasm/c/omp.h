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
static __inline int omp_get_dynamic(void) { return 0; }
static __inline void omp_set_nested(int flag) {}
static __inline int omp_get_level(void) { return 0; }

typedef int omp_lock_t;
static __inline void omp_init_lock(omp_lock_t *lock) {}
static __inline void omp_destroy_lock(omp_lock_t *lock) {}
static __inline void omp_set_lock(omp_lock_t *lock) {}
static __inline void omp_unset_lock(omp_lock_t *lock) {}

static __inline double omp_get_wtick(void) { return 1e-6; }
static __inline double omp_get_wtime(void) { return (double)clock() / CLOCKS_PER_SEC; }
