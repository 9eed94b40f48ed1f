/*
 * The part of Skein that is linked into every program. `skein cc` appends a stub for each function
 * of mpi.h and mpi-ext.h. What is here either has to run in the module, or fills a gap in WASI's C
 * library. The latter are weak, so that a program may bring its own.
 */
#define _GNU_SOURCE
#include <complex.h>
#include <errno.h>
#include <limits.h>
#include <mpi-ext.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wasi/libc-environ.h>

#define IMPORT(module, name) __attribute__((import_module(#module), import_name(#name)))
#define EXPORT(name) __attribute__((export_name(#name)))
#define WEAK __attribute__((weak))

IMPORT(skein, seconds) double skein_seconds(void);
IMPORT(skein, rank) int skein_rank(void);
IMPORT(skein, host_name) int skein_host_name(char *name, size_t room);
IMPORT(skein, folder) int skein_folder(char *path, size_t room);
IMPORT(skein, notify) void skein_notify(const char *text);
/* Ends the rank as a signal would. `text` says what it did. */
IMPORT(skein, stop) _Noreturn void skein_stop(int signal, const char *text);

/* ---- The start ---- */

void __wasm_call_ctors(void);
int __main_void(void);

/* The C library's own refuses to be entered twice, and this one is entered after every wait. */
EXPORT(_start) void _start(void) {
  __wasm_call_ctors();
  exit(__main_void());
}

/*
 * clang gives main this name if it has two parameters, and another if it has none. So this one is
 * used only if it has three. A direct call would make the linker warn of the other two forms.
 */
int skein_main_with_variables(int argc, char **argv, char **variables) __asm__("main");

WEAK int __main_argc_argv(int argc, char **argv) {
  int (*volatile run)(int, char **, char **) = skein_main_with_variables;
  return run(argc, argv, __wasilibc_get_environ());
}

/* Runs after the C library's constructors, and before the program's. */
__attribute__((constructor(101))) static void skein_enter_folder(void) {
  char path[PATH_MAX];
  skein_folder(path, sizeof path);
  if (chdir(path) != 0) skein_stop(SIGABRT, "cannot enter the folder in which it was started");
}

/* Where Asyncify keeps the stack during a wait, with room for all that the engine's holds. */
EXPORT(skein_unwound_stack) void *skein_unwound_stack(void) {
  static struct {
    char *free, *end;
    char frames[8 << 20];
  } stack;
  stack.free = stack.frames;
  stack.end = stack.frames + sizeof stack.frames;
  return &stack;
}

/* Every loop calls this now and then, so that it can stop for a snapshot. See countdowns.ts. */
IMPORT(skein, tick) int skein_ticked(void);
EXPORT(skein_tick) void skein_tick(void) { skein_ticked(); }

/* ---- Calls that wait or call back. dispatch.ts has the other side. ---- */

struct step {
  /* The result of the call, or of the last callback. */
  int code;
  /* What a copy function has given. */
  void *value;
  int flag;
  void *function;
  intptr_t args[4];
};

enum { END, HANDLER, SHORT_HANDLER, COPY, DESTROY };

IMPORT(mpi, next_step) int skein_next_step(struct step *step);

__attribute__((noinline)) static int skein_finish_call(void) {
  struct step step;
  for (;;) {
    int kind = skein_next_step(&step);
    if (kind == END) return step.code;
    MPI_Comm handle = (MPI_Comm)step.args[0];
    int number = step.args[1];
    void *first = (void *)step.args[2], *second = (void *)step.args[3];
    if (kind == HANDLER) {
      ((MPI_Comm_errhandler_function *)step.function)(&handle, &number);
    } else if (kind == SHORT_HANDLER) {
      ((void (*)(MPI_Comm *, int *))step.function)(&handle, &number);
    } else if (kind == COPY) {
      MPI_Comm_copy_attr_function *copy = step.function;
      step.flag = 0;
      step.code = copy(handle, number, first, second, &step.value, &step.flag);
    } else if (kind == DESTROY) {
      step.code = ((MPI_Comm_delete_attr_function *)step.function)(handle, number, first, second);
    }
  }
}

/* The plain name is weak, so that a profiler can replace it and call the one with a P. */
#define STUB(prefix, name, parameters, arguments)                                                  \
  IMPORT(mpi, name) int skein_call_##name parameters;                                              \
  int P##prefix##_##name parameters {                                                              \
    return skein_call_##name arguments == 0 ? MPI_SUCCESS : skein_finish_call();                   \
  }                                                                                                \
  __attribute__((weak, alias("P" #prefix "_" #name))) int prefix##_##name parameters;

WEAK double MPI_Wtime(void) { return skein_seconds(); }
WEAK double MPI_Wtick(void) { return 1e-6; }
WEAK int MPI_Pcontrol(int level, ...) { return MPI_SUCCESS; }

/* ---- The predefined operators, on the datatypes that JavaScript has no arrays of ---- */

#define COMBINE(Type, expression)                                                                  \
  for (int i = 0; i < count; i++) {                                                                \
    Type a = ((Type *)from)[i], b = ((Type *)into)[i];                                             \
    ((Type *)into)[i] = (expression);                                                              \
  }
#define ARITHMETIC(Type) COMBINE(Type, op == MPI_SUM ? a + b : a * b)
#define LOCATE(Value, Index)                                                                       \
  {                                                                                                \
    typedef struct {                                                                               \
      Value value;                                                                                 \
      Index index;                                                                                 \
    } Pair;                                                                                        \
    COMBINE(Pair, (a.value == b.value ? a.index < b.index                                          \
                   : op == MPI_MINLOC ? a.value < b.value                                          \
                                      : a.value > b.value)                                         \
                      ? a                                                                          \
                      : b)                                                                         \
  }

EXPORT(skein_combine)
void skein_combine(MPI_Op op, MPI_Datatype type, void *from, void *into, int count) {
  if (type == MPI_FLOAT_INT) LOCATE(float, int)
  else if (type == MPI_DOUBLE_INT) LOCATE(double, int)
  else if (type == MPI_LONG_DOUBLE_INT) LOCATE(long double, int)
  else if (type == MPI_SHORT_INT) LOCATE(short, int)
  else if (type == MPI_2REAL) LOCATE(float, float)
  else if (type == MPI_2DOUBLE_PRECISION) LOCATE(double, double)
  else if (op == MPI_MINLOC || op == MPI_MAXLOC) LOCATE(int, int)
  else if (op == MPI_MIN) COMBINE(long double, a < b ? a : b)
  else if (op == MPI_MAX) COMBINE(long double, a > b ? a : b)
  else if (type == MPI_LONG_DOUBLE) ARITHMETIC(long double)
  else if (type == MPI_C_LONG_DOUBLE_COMPLEX || type == MPI_CXX_LONG_DOUBLE_COMPLEX)
    ARITHMETIC(long double complex)
  else if (type == MPI_C_FLOAT_COMPLEX || type == MPI_CXX_FLOAT_COMPLEX || type == MPI_COMPLEX ||
           type == MPI_COMPLEX8)
    ARITHMETIC(float complex)
  else ARITHMETIC(double complex)
}

/* ---- Files ---- */

/* A file may be on another host, and the C library would move a kilobyte in each round trip. */
struct file_buffer {
  FILE *file;
  struct file_buffer *next;
  char bytes[64 << 10];
};

static struct file_buffer *file_buffers;

FILE *__real_fopen(const char *path, const char *mode);
int __real_fclose(FILE *file);

FILE *__wrap_fopen(const char *path, const char *mode) {
  FILE *file = __real_fopen(path, mode);
  if (file == NULL || strncmp(path, "/dev/", 5) == 0) return file;
  struct file_buffer *buffer = malloc(sizeof *buffer);
  if (buffer == NULL) return file;
  buffer->file = file;
  buffer->next = file_buffers;
  file_buffers = buffer;
  setvbuf(file, buffer->bytes, _IOFBF, sizeof buffer->bytes);
  return file;
}

int __wrap_fclose(FILE *file) {
  struct file_buffer **link = &file_buffers;
  while (*link != NULL && (*link)->file != file) link = &(*link)->next;
  struct file_buffer *buffer = *link;
  if (buffer != NULL) *link = buffer->next;
  int result = __real_fclose(file);
  free(buffer);
  return result;
}

/* ---- The process and its signals ---- */

WEAK int gethostname(char *name, size_t room) {
  if (room > 0) skein_host_name(name, room);
  return 0;
}

/* Programs seed their generators with it, so it differs between ranks. */
WEAK pid_t getpid(void) { return 1000 + skein_rank(); }

WEAK int system(const char *command) {
  if (command == NULL) return 0;
  skein_notify("the program called system(), which fails: it cannot start other programs");
  errno = ENOSYS;
  return -1;
}

static void (*signal_handlers[_NSIG])(int);

/* Only `raise` runs a handler. A signal from outside goes to Skein. */
WEAK void (*signal(int number, void (*handler)(int)))(int) {
  if (number <= 0 || number >= _NSIG || number == SIGKILL) {
    errno = EINVAL;
    return SIG_ERR;
  }
  void (*earlier)(int) = signal_handlers[number];
  signal_handlers[number] = handler;
  return earlier;
}

/* The C library's headers make these the values of SIG_IGN and SIG_ERR. */
WEAK void __SIG_IGN(int number) {}
WEAK void __SIG_ERR(int number) { abort(); }

WEAK int raise(int number) {
  if (number < 0 || number >= _NSIG) {
    errno = EINVAL;
    return -1;
  }
  if (signal_handlers[number] != NULL) {
    signal_handlers[number](number);
  } else if (number != 0 && number != SIGCHLD && number != SIGCONT && number != SIGWINCH) {
    char text[32];
    snprintf(text, sizeof text, "raised signal %d", number);
    skein_stop(number, number == SIGKILL ? "raised SIGKILL" : text);
  }
  return 0;
}

WEAK int kill(pid_t pid, int number) {
  if (pid == getpid()) return raise(number);
  errno = EPERM;
  return -1;
}

/* No signal ever comes. */
WEAK int pause(void) {
  for (;;) sleep(3600);
}

WEAK void abort(void) { skein_stop(SIGABRT, "called abort()"); }

/* ---- Numbers that fit in a long elsewhere, and not here ---- */

long __real_strtol(const char *text, char **end, int base);
unsigned long __real_strtoul(const char *text, char **end, int base);
long __real_atol(const char *text);

static void skein_check_long(const char *text, int base, long long least, long long most) {
  int earlier = errno;
  long long number = strtoll(text, NULL, base);
  errno = earlier;
  if (number >= least && number <= most) return;
  skein_notify("the program read a number that is too large for a long, which has 32 bits here");
}

long __wrap_strtol(const char *text, char **end, int base) {
  skein_check_long(text, base, LONG_MIN, LONG_MAX);
  return __real_strtol(text, end, base);
}

unsigned long __wrap_strtoul(const char *text, char **end, int base) {
  skein_check_long(text, base, LONG_MIN, ULONG_MAX);
  return __real_strtoul(text, end, base);
}

long __wrap_atol(const char *text) {
  skein_check_long(text, 10, LONG_MIN, LONG_MAX);
  return __real_atol(text);
}
