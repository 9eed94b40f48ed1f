/* A program may include this. One that starts a thread fails when it is linked. */
#pragma once
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif
int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                   void *argument);
int pthread_join(pthread_t thread, void **result);
#ifdef __cplusplus
}
#endif
