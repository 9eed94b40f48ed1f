/*
 * The parts of MPI that Skein does not offer. They are declared so that a program which mentions
 * them without using them still builds. One that uses them fails when it is linked.
 */
#ifdef __cplusplus
#define MISSING(name) int MPI_##name(...);
#else
/* Before C23, only a function with this attribute may take "..." alone. */
#define MISSING(name) int MPI_##name(...) __asm__("MPI_" #name) __attribute__((overloadable));
#endif

/* Windows */
/* clang-format off */
MISSING(Win_create) MISSING(Win_allocate) MISSING(Win_allocate_shared) MISSING(Win_create_dynamic)
MISSING(Win_attach) MISSING(Win_detach) MISSING(Win_free) MISSING(Win_shared_query)
MISSING(Win_fence) MISSING(Win_start) MISSING(Win_complete) MISSING(Win_post) MISSING(Win_wait)
MISSING(Win_test) MISSING(Win_lock) MISSING(Win_lock_all) MISSING(Win_unlock)
MISSING(Win_unlock_all) MISSING(Win_flush) MISSING(Win_flush_all) MISSING(Win_flush_local)
MISSING(Win_flush_local_all) MISSING(Win_sync) MISSING(Win_get_group) MISSING(Win_get_info)
MISSING(Win_set_info) MISSING(Win_get_name) MISSING(Win_set_name) MISSING(Win_create_keyval)
MISSING(Win_free_keyval) MISSING(Win_get_attr) MISSING(Win_set_attr) MISSING(Win_delete_attr)
MISSING(Win_create_errhandler) MISSING(Win_get_errhandler) MISSING(Win_set_errhandler)
MISSING(Win_call_errhandler) MISSING(Put) MISSING(Get) MISSING(Accumulate) MISSING(Get_accumulate)
MISSING(Fetch_and_op) MISSING(Compare_and_swap) MISSING(Rput) MISSING(Rget) MISSING(Raccumulate)
MISSING(Rget_accumulate)

/* MPI-IO */
MISSING(File_open) MISSING(File_close) MISSING(File_delete) MISSING(File_sync)
MISSING(File_preallocate) MISSING(File_get_size) MISSING(File_set_size) MISSING(File_get_amode)
MISSING(File_get_group) MISSING(File_get_info) MISSING(File_set_info) MISSING(File_get_view)
MISSING(File_set_view) MISSING(File_get_atomicity) MISSING(File_set_atomicity)
MISSING(File_get_position) MISSING(File_get_position_shared) MISSING(File_get_byte_offset)
MISSING(File_get_type_extent) MISSING(File_seek) MISSING(File_seek_shared) MISSING(File_read)
MISSING(File_read_at) MISSING(File_read_all) MISSING(File_read_at_all) MISSING(File_read_shared)
MISSING(File_read_ordered) MISSING(File_read_all_begin) MISSING(File_read_all_end)
MISSING(File_read_at_all_begin) MISSING(File_read_at_all_end) MISSING(File_read_ordered_begin)
MISSING(File_read_ordered_end) MISSING(File_write) MISSING(File_write_at) MISSING(File_write_all)
MISSING(File_write_at_all) MISSING(File_write_shared) MISSING(File_write_ordered)
MISSING(File_write_all_begin) MISSING(File_write_all_end) MISSING(File_write_at_all_begin)
MISSING(File_write_at_all_end) MISSING(File_write_ordered_begin) MISSING(File_write_ordered_end)
MISSING(File_iread) MISSING(File_iread_at) MISSING(File_iread_all) MISSING(File_iread_at_all)
MISSING(File_iread_shared) MISSING(File_iwrite) MISSING(File_iwrite_at) MISSING(File_iwrite_all)
MISSING(File_iwrite_at_all) MISSING(File_iwrite_shared) MISSING(File_create_errhandler)
MISSING(File_get_errhandler) MISSING(File_set_errhandler) MISSING(File_call_errhandler)

/* Spawning and connecting */
MISSING(Comm_spawn) MISSING(Comm_spawn_multiple) MISSING(Comm_accept) MISSING(Comm_connect)
MISSING(Comm_disconnect) MISSING(Comm_join) MISSING(Open_port) MISSING(Close_port)
MISSING(Publish_name) MISSING(Unpublish_name) MISSING(Lookup_name)

/* Generalized requests, Fortran's types, and sessions */
MISSING(Grequest_start) MISSING(Grequest_complete) MISSING(Type_create_f90_integer)
MISSING(Type_create_f90_real) MISSING(Type_create_f90_complex) MISSING(Session_init)
MISSING(Session_finalize)
/* clang-format on */

#undef MISSING

                enum {
                  MPI_MODE_APPEND = 1,
                  MPI_MODE_CREATE = 2,
                  MPI_MODE_DELETE_ON_CLOSE = 4,
                  MPI_MODE_EXCL = 8,
                  MPI_MODE_RDONLY = 16,
                  MPI_MODE_RDWR = 32,
                  MPI_MODE_SEQUENTIAL = 64,
                  MPI_MODE_UNIQUE_OPEN = 128,
                  MPI_MODE_WRONLY = 256,
                  MPI_MODE_NOCHECK = 1024,
                  MPI_MODE_NOPRECEDE = 2048,
                  MPI_MODE_NOPUT = 4096,
                  MPI_MODE_NOSTORE = 8192,
                  MPI_MODE_NOSUCCEED = 16384,
                  MPI_LOCK_EXCLUSIVE = 301,
                  MPI_LOCK_SHARED = 302,
                  MPI_WIN_FLAVOR_CREATE = 311,
                  MPI_WIN_FLAVOR_ALLOCATE = 312,
                  MPI_WIN_FLAVOR_DYNAMIC = 313,
                  MPI_WIN_FLAVOR_SHARED = 314,
                  MPI_WIN_UNIFIED = 321,
                  MPI_WIN_SEPARATE = 322,
                  MPI_SEEK_CUR = 401,
                  MPI_SEEK_END = 402,
                  MPI_SEEK_SET = 403,
                  MPI_WIN_BASE = 601,
                  MPI_WIN_DISP_UNIT = 602,
                  MPI_WIN_SIZE = 603,
                  MPI_WIN_CREATE_FLAVOR = 604,
                  MPI_WIN_MODEL = 605
                };

#define MPI_WIN_NULL_COPY_FN 0
#define MPI_WIN_DUP_FN 1
#define MPI_WIN_NULL_DELETE_FN 0
