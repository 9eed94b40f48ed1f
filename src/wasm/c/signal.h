/* Adds `kill`, with which a rank can signal only itself. */
#pragma once
#include_next <signal.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C"
#endif
    int
    kill(pid_t pid, int number);
