/* A program may include this. One that makes the calls fails when it is linked. */
#pragma once

typedef long jmp_buf[8];

#ifdef __cplusplus
extern "C" {
#endif
int setjmp(jmp_buf place);
__attribute__((noreturn)) void longjmp(jmp_buf place, int value);
#ifdef __cplusplus
}
#endif
